// A qddc device on a dual-core ESP32, over MQTT, for the Arduino core 3. Its channels are in
// qddc_config.h, and its network in qddc_network.h.
//
// This sketch has been tested on a PC, against stand-ins for the ESP32's libraries. It has not been
// built with the ESP32's toolchain, nor run on the chip.
//
// Three tasks share two queues of lines. The control task runs the core and waits for no one; the
// MQTT client's task fills one queue; loop() empties the other, and may block for as long as it likes.

#include <Arduino.h>
#include <WiFi.h>
#include <lwip/sockets.h>
#include <mqtt_client.h>

#include "qddc_core.h"
#include "qddc_network.h"
#include "qddc_watchdog.h"

// The sensors are on ADC1, since Wi-Fi takes ADC2. The inputs are PWM with duty code / 2^bits.
static const uint8_t SENSOR_PINS[] = {36, 39, 34, 35, 32, 33}, INPUT_PINS[] = {25, 26, 27, 18};
// The pins take 3.3 V at most. The ADC is not calibrated, and is good only from 0.15 to 2.45 V.
// High while the PWM is valid. Wire it to the driver's enable, with a pull-down.
static const uint8_t ENABLE_PIN = 23;

static const uint8_t SENSOR_BITS[] = {QDDC_SENSOR_BITS}, INPUT_BITS[] = {QDDC_INPUT_BITS};
static_assert(QDDC_SENSORS <= sizeof SENSOR_PINS && QDDC_INPUTS <= sizeof INPUT_PINS, "add pins");

static const uint32_t LONGEST_REST_MS = 100;
static const int QUEUED_LINES = 8;

struct Line {
    size_t size;
    char text[QDDC_REPLY > QDDC_LINE ? QDDC_REPLY : QDDC_LINE];
};

static QueueHandle_t incoming, outgoing;
static esp_mqtt_client_handle_t client;
static volatile bool connected;

uint32_t qddc_hook_micros(void) { return micros(); }

void qddc_hook_sample(uint16_t *codes) {
    for (int j = 0; j < QDDC_SENSORS; j++) {
        codes[j] = analogRead(SENSOR_PINS[j]) >> (12 - SENSOR_BITS[j]);
    }
}

// The PWM has one bit more than the codes, since ledcWrite turns its top value into fully on.
void qddc_hook_actuate(const uint16_t *codes) {
    for (int k = 0; k < QDDC_INPUTS; k++) ledcWrite(INPUT_PINS[k], 2u * codes[k]);
}

int qddc_hook_receive(void) {
    static Line line;
    static size_t at;
    if (at == line.size) {
        if (!xQueueReceive(incoming, &line, 0)) return -1;
        at = 0;
    }
    return (uint8_t)line.text[at++];
}

void qddc_hook_send(const char *text, size_t size) {
    Line line = {size, {}};
    memcpy(line.text, text, size);
    if (connected) xQueueSend(outgoing, &line, 0);
}

static void take_message(const esp_mqtt_event_t *event) {
    // A retained message is an old one. Messages of an earlier run are refused by the core.
    if (event->retain || event->data_len != event->total_data_len) return;
    if (event->data_len < 1 || event->data_len > QDDC_LINE) return;
    Line line = {(size_t)event->data_len, {}};
    memcpy(line.text, event->data, line.size);
    // One that lacks its newline would spoil the next.
    if (line.text[line.size - 1] == '\n') xQueueSend(incoming, &line, 0);
}

// Without this, TCP holds a sample back until the one before is acknowledged, 40 ms or more. The
// MQTT client does not show its socket, so ask every one: those that are not TCP refuse.
static void send_at_once() {
    int on = 1;
    for (int each = 0; each < CONFIG_LWIP_MAX_SOCKETS; each++) {
        setsockopt(LWIP_SOCKET_OFFSET + each, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    }
}

static void on_mqtt(void *, esp_event_base_t, int32_t kind, void *event) {
    if (kind == MQTT_EVENT_CONNECTED) {
        send_at_once();
        // The session is clean, so the broker has forgotten any earlier subscription.
        esp_mqtt_client_subscribe_single(client, TOPIC "/to-device", 0);
        esp_mqtt_client_publish(client, TOPIC "/status", "online", 0, 0, true);
        connected = true;
    } else if (kind == MQTT_EVENT_DISCONNECTED) {
        connected = false;  // the heartbeat's timeout makes the outputs safe
        xQueueReset(incoming);
        xQueueReset(outgoing);
    } else if (kind == MQTT_EVENT_DATA) {
        take_message((const esp_mqtt_event_t *)event);
    }
}

static void disable_driver() { digitalWrite(ENABLE_PIN, LOW); }

static void control(void *) {
    qddc_watchdog_begin(disable_driver);
    for (;;) {
        qddc_watchdog_feed();
        uint32_t rest_ms = qddc_poll() / 1000;
        if (rest_ms > LONGEST_REST_MS) rest_ms = LONGEST_REST_MS;
        Line next;
        if (rest_ms) xQueuePeek(incoming, &next, pdMS_TO_TICKS(rest_ms));  // a line ends the rest
    }
}

void setup() {
    // After any other crash, the driver is still on from before.
    pinMode(ENABLE_PIN, OUTPUT);
    digitalWrite(ENABLE_PIN, LOW);
    for (int k = 0; k < QDDC_INPUTS; k++) {
        uint32_t fastest = 40000000 >> (INPUT_BITS[k] + 1);
        // Without PWM the driver stays off, and the device never answers.
        if (!ledcAttach(INPUT_PINS[k], fastest < 20000 ? fastest : 20000, INPUT_BITS[k] + 1)) return;
    }
    qddc_begin();
    delay(10);  // the safe duty takes effect with the next PWM period
    digitalWrite(ENABLE_PIN, HIGH);
    uint16_t unused[QDDC_SENSORS];
    qddc_hook_sample(unused);  // a pin's first reading sets it up, which is slow

    incoming = xQueueCreate(QUEUED_LINES, sizeof(Line));
    outgoing = xQueueCreate(QUEUED_LINES, sizeof(Line));
    // Core 1, away from Wi-Fi, and above everything else there.
    xTaskCreatePinnedToCore(control, "qddc", 4096, nullptr, configMAX_PRIORITIES - 2, nullptr, 1);

    WiFi.persistent(false);  // a write to flash would stall both cores
    WiFi.begin(WIFI_NAME, WIFI_PASSWORD);
    WiFi.setSleep(false);  // modem sleep holds packets back until the next beacon

    bool tls = strncmp(BROKER, "mqtts://", 8) == 0;
    if (tls && !BROKER_AUTHORITY[0]) return;
    esp_mqtt_client_config_t config = {};
    config.broker.address.uri = BROKER;
    config.broker.verification.certificate = tls ? BROKER_AUTHORITY : nullptr;
    config.credentials.username = BROKER_USERNAME[0] ? BROKER_USERNAME : nullptr;
    config.credentials.authentication.password = BROKER_PASSWORD[0] ? BROKER_PASSWORD : nullptr;
    config.session.last_will.topic = TOPIC "/status";
    config.session.last_will.msg = "offline";
    config.session.last_will.retain = true;
    config.session.keepalive = 10;
    config.network.reconnect_timeout_ms = 1000;
    client = esp_mqtt_client_init(&config);
    if (!client) return;
    esp_mqtt_client_register_event(client, MQTT_EVENT_ANY, on_mqtt, nullptr);
    esp_mqtt_client_start(client);
}

void loop() {
    Line line;
    if (!client) {
        delay(1000);
    } else if (xQueueReceive(outgoing, &line, pdMS_TO_TICKS(LONGEST_REST_MS))) {
        esp_mqtt_client_publish(client, TOPIC "/to-host", line.text, line.size, 0, false);
    }
}
