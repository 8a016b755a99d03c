// Runs the portable sketch on a clock of its own, by a script on standard input. Orders: send TEXT,
// run MS, pull (the cable), and state, which prints the watchdog's ms and the duty of pin 9.
#include <iostream>

#include "portable.ino"

int main() {
    setup();
    uint64_t last_fed = now;
    for (std::string order, text; std::cin >> order && std::getline(std::cin, text);) {
        if (order == "send") {
            incoming += text.substr(1) + '\n';
        } else if (order == "pull") {
            pulled = true;
        } else if (order == "state") {
            std::cout << "state " << watchdog_ms() << ' ' << pins[9].duty << '\n';
        } else {
            for (uint64_t until = now + 1000 * std::stoul(text); now < until; now += 10) {
                loop();
                if (was_fed() || !watchdog_ms()) last_fed = now;
                assert(now - last_fed <= 1000 * watchdog_ms());
            }
            std::cout << std::exchange(outgoing, "");
        }
    }
}
