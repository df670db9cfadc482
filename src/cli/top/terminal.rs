//! The full screen and the keyboard, given back as they were.

use std::io::{self, Write};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::termios::{LocalModes, OptionalActions, Termios, tcgetattr, tcgetwinsize, tcsetattr};

/// Switches to the alternate screen, and hides the cursor and the ends of lines that are too long.
const ENTER: &str = "\x1b[?1049h\x1b[?25l\x1b[?7l";
const LEAVE: &str = "\x1b[?7h\x1b[?25h\x1b[?1049l";
const HOME: &str = "\x1b[H";
const CLEAR_LINE: &str = "\x1b[2K";
const CLEAR_BELOW: &str = "\x1b[J";
/// q, Ctrl-C and Ctrl-D.
const QUIT_KEYS: &[u8] = b"qQ\x03\x04";

pub(super) struct Terminal {
    /// The keyboard's modes as found, if standard input is one.
    keyboard: Option<Termios>,
}

impl Terminal {
    pub(super) fn take() -> io::Result<Terminal> {
        let keyboard = tcgetattr(io::stdin()).ok();
        if let Some(mut modes) = keyboard.clone() {
            // Ctrl-C arrives as a key, so that leaving always passes through `drop`.
            modes.local_modes -= LocalModes::ICANON | LocalModes::ECHO | LocalModes::ISIG;
            tcsetattr(io::stdin(), OptionalActions::Now, &modes)?;
            write!(io::stdout(), "{ENTER}")?;
        }
        Ok(Terminal { keyboard })
    }

    pub(super) fn show(&self, lines: &[String]) -> io::Result<()> {
        let rows = tcgetwinsize(io::stdout()).map_or(0, |size| usize::from(size.ws_row));
        let shown = if rows == 0 { lines } else { &lines[..lines.len().min(rows)] };
        let mut screen = io::stdout().lock();
        write!(screen, "{HOME}{CLEAR_LINE}{}{CLEAR_BELOW}", shown.join(&format!("\n{CLEAR_LINE}")))?;
        screen.flush()
    }

    pub(super) fn is_quit_within(&self, pause: Duration) -> io::Result<bool> {
        if self.keyboard.is_none() {
            std::thread::sleep(pause);
            return Ok(false);
        }
        let (started, input) = (Instant::now(), io::stdin());
        while let Some(left) = pause.checked_sub(started.elapsed()) {
            let left = Timespec::try_from(left).map_err(io::Error::other)?;
            if poll(&mut [PollFd::new(&input, PollFlags::IN)], Some(&left)).is_ok_and(|ready| ready > 0) {
                let mut key = [0];
                if rustix::io::read(&input, &mut key)? == 0 || QUIT_KEYS.contains(&key[0]) {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }
}

impl Drop for Terminal {
    fn drop(&mut self) {
        // If these fail the terminal is gone, and needs no mending.
        if let Some(modes) = &self.keyboard {
            let _ = tcsetattr(io::stdin(), OptionalActions::Now, modes);
            let _ = write!(io::stdout(), "{LEAVE}").and_then(|()| io::stdout().flush());
        }
    }
}
