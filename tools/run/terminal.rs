//! Putting the terminal back as it was, for a command that was ended before it could.

use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;

use nix::errno::Errno;
use nix::sys::signal::killpg;
use nix::sys::termios::{SetArg, Termios, tcgetattr, tcsetattr};
use nix::unistd::{getpgrp, tcgetpgrp, tcsetpgrp};

pub struct Terminal {
    device: File,
    modes: Termios,
}

impl Terminal {
    /// `None` without a terminal, and in the background, where the modes are another program's.
    pub fn save() -> Option<Self> {
        let device = File::options().read(true).custom_flags(libc::O_NONBLOCK).open("/dev/tty");
        let device = device.ok().filter(|device| tcgetpgrp(device) == Ok(getpgrp()))?;
        Some(Self { modes: tcgetattr(&device).ok()?, device })
    }

    /// Leaves alone a terminal that another job has taken since. SIGTTOU must be held.
    pub fn restore(&self) {
        let Ok(foreground) = tcgetpgrp(&self.device) else { return };
        // A shell in the transaction may have given it to a group that has been ended.
        let abandoned = || killpg(foreground, None) == Err(Errno::ESRCH);
        if foreground == getpgrp() || (abandoned() && tcsetpgrp(&self.device, getpgrp()).is_ok()) {
            // This fails only if the terminal has hung up.
            tcsetattr(&self.device, SetArg::TCSANOW, &self.modes).ok();
        }
    }
}
