// ESPHome's own PID behind a C interface, on a clock that the caller moves.
#include "esphome/components/pid/pid_controller.h"

namespace esphome {
static uint32_t now = 1000;
uint32_t millis() { return now; }

namespace pid {
// The controller lets a class of this name set its parameters.
class PIDClimate {
 public:
  static PIDController *made(const double *settings) {
    auto *pid = new PIDController;
    pid->kp_ = settings[0];
    pid->ki_ = settings[1];
    pid->kd_ = settings[2];
    pid->min_integral_ = settings[3];
    pid->max_integral_ = settings[4];
    pid->derivative_samples_ = settings[5];
    pid->output_samples_ = settings[6];
    pid->derivative_window_.init(pid->derivative_samples_);
    pid->output_window_.init(pid->output_samples_);
    return pid;
  }
};
}  // namespace pid
}  // namespace esphome

using esphome::pid::PIDController;

extern "C" void *make(const double *settings) { return esphome::pid::PIDClimate::made(settings); }

extern "C" double update(void *pid, unsigned milliseconds, double setpoint, double reading) {
  esphome::now += milliseconds;
  return static_cast<PIDController *>(pid)->update(setpoint, reading);
}
