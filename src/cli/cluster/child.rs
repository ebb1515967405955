//! A process that does not outlive us.
#![allow(unsafe_code)]

use std::fs::{self, File};
use std::io;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use crate::cli::Outcome;

pub const POLL: Duration = Duration::from_millis(50);
const START_LIMIT: Duration = Duration::from_secs(60);
const STOP_LIMIT: Duration = Duration::from_secs(10);

/// A child process, which is stopped when this is dropped.
pub struct Child {
    pub name: String,
    pub log: PathBuf,
    process: std::process::Child,
}

impl Child {
    /// Starts the child in its own process group, so that Ctrl-C reaches only us and we choose the order of stopping.
    pub fn start(name: String, command: &mut Command, log: PathBuf) -> io::Result<Child> {
        let output = File::create(&log)?;
        command.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output).process_group(0);
        // SAFETY: prctl is a bare system call, which is allowed between fork and exec, and it takes no pointer.
        unsafe {
            command.pre_exec(|| match libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGINT as libc::c_ulong) {
                0 => Ok(()),
                _ => Err(io::Error::last_os_error()),
            })
        };
        Ok(Child { name, log, process: command.spawn()? })
    }

    pub fn id(&self) -> u32 {
        self.process.id()
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.process.try_wait().ok().flatten()
    }

    /// Waits until the child's log contains `sign`.
    pub fn await_start(&mut self, sign: &str, is_cancelled: impl Fn() -> bool) -> Outcome {
        let start = Instant::now();
        while !is_cancelled() {
            let has_failed = self.exit_status().is_some() || start.elapsed() > START_LIMIT;
            let log = String::from_utf8_lossy(&fs::read(&self.log)?).into_owned();
            if has_failed {
                let last = log.lines().last().unwrap_or_default().trim_start_matches("error: ");
                Err(format!("{} did not start, and {} ends with:\n{last}", self.name, self.log.display()))?;
            }
            if log.contains(sign) {
                return Ok(());
            }
            std::thread::sleep(POLL);
        }
        Err("interrupted".into())
    }

    pub fn interrupt(&mut self) {
        if self.exit_status().is_none() {
            // SAFETY: the call takes no pointer, and the ID is still our child's, since it has not been reaped.
            unsafe { libc::kill(self.id() as libc::pid_t, libc::SIGINT) };
        }
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.interrupt();
        let start = Instant::now();
        while self.exit_status().is_none() && start.elapsed() < STOP_LIMIT {
            std::thread::sleep(POLL);
        }
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}
