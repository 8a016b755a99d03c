// Where this device connects. Keep this file out of version control once it holds passwords.
#pragma once

#define WIFI_NAME ""
#define WIFI_PASSWORD ""

// mqtts://HOST:PORT for TLS, or mqtt://HOST:PORT on a network that you trust.
#define BROKER ""
#define TOPIC "qddc"
#define BROKER_USERNAME ""
#define BROKER_PASSWORD ""

// For TLS: the certificate of the authority that signed the broker's, as PEM. Paste it between the
// brackets. The broker's certificate and name are verified, and without it nothing connects.
static const char BROKER_AUTHORITY[] = R"PEM()PEM";
