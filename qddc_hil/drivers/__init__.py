"""The Rig interface, the wire protocol, serial and MQTT."""
