// Runs esp32.ino's tasks in turn on a clock of its own, by a script on standard input, and prints
// what they do. Orders: connect, disconnect, message TEXT, retained TEXT, fragment TEXT,
// run MS (the control task), flush (loop()), pins, socket, watchdog, and restart with no PWM to be had.
#include <cassert>
#include <deque>
#include <iostream>
#include <string>

#include "mock.h"

void setup();
void loop();

struct Queue {
    size_t length, size;
    std::deque<std::string> items;
};
struct Client {};
struct Pause {};

WiFiClass WiFi;
static Client the_client;
static Queue queues[2];
static size_t queue_count;
static uint64_t now, until, fed, patience;
static uint32_t pins[40];
static bool in_control, subscribed, no_pwm, no_delay;
static int mqtt_socket = LWIP_SOCKET_OFFSET;
static void (*control_task)(void *);
static esp_event_handler_t handler;

unsigned long micros() { return now++; }
void delay(uint32_t ms) { now += 1000 * ms; }
void pinMode(uint8_t, uint8_t) {}
void digitalWrite(uint8_t pin, uint8_t level) { pins[pin] = level; }
uint16_t analogRead(uint8_t pin) { return 100 * pin; }
bool ledcAttach(uint8_t, uint32_t frequency, uint8_t bits) {
    return !no_pwm && frequency << bits <= 40000000;
}
bool ledcWrite(uint8_t pin, uint32_t duty) { return pins[pin] = duty, true; }

QueueHandle_t xQueueCreate(unsigned length, unsigned size) {
    return &(queues[queue_count++] = Queue{length, size, {}});
}
int xQueueSend(QueueHandle_t queue, const void *item, uint32_t ticks) {
    assert(ticks == 0);
    if (queue->items.size() == queue->length) return 0;
    queue->items.emplace_back((const char *)item, queue->size);
    return 1;
}
int xQueuePeek(QueueHandle_t queue, void *item, uint32_t ticks) {
    if (queue->items.empty()) return now += in_control ? 1000 * ticks : 0, 0;
    memcpy(item, queue->items.front().data(), queue->size);
    return 1;
}
int xQueueReceive(QueueHandle_t queue, void *item, uint32_t ticks) {
    return xQueuePeek(queue, item, ticks) && (queue->items.pop_front(), true);
}
int xQueueReset(QueueHandle_t queue) { return queue->items.clear(), 1; }
int xTaskCreatePinnedToCore(void (*task)(void *), const char *, uint32_t, void *, unsigned, void **,
                            int) {
    return control_task = task, 1;
}

int esp_task_wdt_reconfigure(const esp_task_wdt_config_t *config) {
    return patience = 1000 * config->timeout_ms, 0;
}
int esp_task_wdt_init(const esp_task_wdt_config_t *) { return 1; }  // the core has done so
int esp_task_wdt_add(void *) { return 0; }
int esp_task_wdt_reset() {
    assert(now - fed < patience);
    fed = now++;
    if (now >= until) throw Pause();
    return 0;
}

int lwip_setsockopt(int socket, int level, int option, const void *value, uint32_t size) {
    if (socket != mqtt_socket || level != IPPROTO_TCP || option != TCP_NODELAY) return -1;
    return no_delay = size == sizeof(int) && *(const int *)value, 0;
}

esp_mqtt_client_handle_t esp_mqtt_client_init(const esp_mqtt_client_config_t *config) {
    const char *authority = config->broker.verification.certificate;
    std::cout << "client " << config->broker.address.uri << ' ' << (authority ? authority : "-")
              << " will " << config->session.last_will.topic << ' '
              << config->session.last_will.msg << '\n';
    return &the_client;
}
int esp_mqtt_client_register_event(esp_mqtt_client_handle_t, esp_mqtt_event_id_t,
                                   esp_event_handler_t given, void *) {
    return handler = given, 0;
}
int esp_mqtt_client_start(esp_mqtt_client_handle_t) { return 0; }
int esp_mqtt_client_subscribe_single(esp_mqtt_client_handle_t, const char *topic, int) {
    assert(!in_control);
    return subscribed = std::string(topic) == "qddc/to-device";
}
int esp_mqtt_client_publish(esp_mqtt_client_handle_t, const char *topic, const char *data, int size,
                            int, int retain) {
    assert(!in_control);  // it can block for seconds
    std::string text = size ? std::string(data, size) : std::string(data) + '\n';
    std::cout << topic << (retain ? " retained " : " ") << text;
    return 0;
}

int main() {
    setup();
    for (std::string order, text; std::cin >> order && std::getline(std::cin, text);) {
        if (order == "connect" || order == "disconnect") {
            subscribed = no_delay = false;
            mqtt_socket += 5;  // each connection has a socket of its own
            handler(nullptr, "", order == "connect" ? MQTT_EVENT_CONNECTED : MQTT_EVENT_DISCONNECTED,
                    nullptr);
        } else if (order == "run") {
            until = now + 1000 * std::stoul(text);
            in_control = true;
            try {
                control_task(nullptr);
            } catch (Pause) {
                in_control = false;
            }
        } else if (order == "flush") {
            for (int turn = 0; turn < 20; turn++) loop();
        } else if (order == "watchdog") {
            esp_task_wdt_isr_user_handler();
        } else if (order == "restart") {
            no_pwm = true;
            setup();
        } else if (order == "socket") {
            std::cout << (no_delay ? "sends at once\n" : "holds back\n");
        } else if (order == "pins") {
            std::cout << "pins " << pins[23] << ' ' << pins[25] << ' ' << pins[26] << '\n';
        } else if (subscribed) {
            text = text.substr(1) + '\n';
            int size = text.size();
            esp_mqtt_event_t event = {&text[0], size, size + (order == "fragment"), order == "retained"};
            handler(nullptr, "", MQTT_EVENT_DATA, &event);
        }
    }
}
