// Stand-ins for what esp32.ino uses of the Arduino core 3, FreeRTOS and ESP-IDF 5's MQTT client.
// The test makes each of their headers include this one. bench.cpp defines the functions.
#pragma once

#include <stdint.h>
#include <string.h>

#define ESP_ARDUINO_VERSION_MAJOR 3

enum { ESP_OK = 0 };
enum { LOW = 0, HIGH = 1, OUTPUT = 3 };
unsigned long micros();
void delay(uint32_t ms);
void pinMode(uint8_t pin, uint8_t mode);
void digitalWrite(uint8_t pin, uint8_t level);
uint16_t analogRead(uint8_t pin);
bool ledcAttach(uint8_t pin, uint32_t frequency, uint8_t bits);
bool ledcWrite(uint8_t pin, uint32_t duty);

struct WiFiClass {
    void persistent(bool) {}
    void begin(const char *, const char *) {}
    void setSleep(bool) {}
};
extern WiFiClass WiFi;

#define configMAX_PRIORITIES 25
#define pdMS_TO_TICKS(ms) (ms)
typedef struct Queue *QueueHandle_t;
QueueHandle_t xQueueCreate(unsigned length, unsigned size);
int xQueueSend(QueueHandle_t queue, const void *item, uint32_t ticks);
int xQueuePeek(QueueHandle_t queue, void *item, uint32_t ticks);
int xQueueReceive(QueueHandle_t queue, void *item, uint32_t ticks);
int xQueueReset(QueueHandle_t queue);
int xTaskCreatePinnedToCore(void (*task)(void *), const char *name, uint32_t stack, void *argument,
                            unsigned priority, void **handle, int core);

struct esp_task_wdt_config_t {
    uint32_t timeout_ms, idle_core_mask;
    bool trigger_panic;
};
int esp_task_wdt_reconfigure(const esp_task_wdt_config_t *config);
int esp_task_wdt_init(const esp_task_wdt_config_t *config);
int esp_task_wdt_add(void *task);
int esp_task_wdt_reset();
extern "C" void esp_task_wdt_isr_user_handler(void);

enum { LWIP_SOCKET_OFFSET = 48, CONFIG_LWIP_MAX_SOCKETS = 16, IPPROTO_TCP = 6, TCP_NODELAY = 1 };
#define setsockopt lwip_setsockopt
int lwip_setsockopt(int socket, int level, int option, const void *value, uint32_t size);

typedef const char *esp_event_base_t;
typedef void (*esp_event_handler_t)(void *, esp_event_base_t, int32_t, void *);
typedef struct Client *esp_mqtt_client_handle_t;
enum esp_mqtt_event_id_t {
    MQTT_EVENT_ANY = -1,
    MQTT_EVENT_CONNECTED = 1,
    MQTT_EVENT_DISCONNECTED = 2,
    MQTT_EVENT_DATA = 6
};
struct esp_mqtt_event_t {
    char *data;
    int data_len, total_data_len;
    bool retain;
};
struct esp_mqtt_client_config_t {
    struct {
        struct { const char *uri; } address;
        struct { const char *certificate; } verification;
    } broker;
    struct {
        const char *username;
        struct { const char *password; } authentication;
    } credentials;
    struct {
        struct { const char *topic, *msg; int retain; } last_will;
        int keepalive;
    } session;
    struct { int reconnect_timeout_ms; } network;
};
esp_mqtt_client_handle_t esp_mqtt_client_init(const esp_mqtt_client_config_t *config);
int esp_mqtt_client_register_event(esp_mqtt_client_handle_t client, esp_mqtt_event_id_t event,
                                   esp_event_handler_t handler, void *argument);
int esp_mqtt_client_start(esp_mqtt_client_handle_t client);
int esp_mqtt_client_subscribe_single(esp_mqtt_client_handle_t client, const char *topic, int qos);
int esp_mqtt_client_publish(esp_mqtt_client_handle_t client, const char *topic, const char *data,
                            int size, int qos, int retain);
