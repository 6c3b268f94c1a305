//! A command that a test started, and what it came to.

use std::fs::File;
use std::io::{Read, Seek};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};

use super::comes_true;

/// Its output goes to files, so that nothing that it leaves running can hold a test up.
pub struct Job {
    child: Child,
    command: String,
    stdout: File,
    stderr: File,
}

#[derive(Debug)]
#[must_use = "check how it ended"]
pub struct Finished {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
    command: String,
}

impl Job {
    pub fn start(command: &mut Command) -> Self {
        let [stdout, stderr] = [(); 2].map(|()| tempfile::tempfile().unwrap());
        command.stdin(Stdio::null()).process_group(0);
        command.stdout(stdout.try_clone().unwrap()).stderr(stderr.try_clone().unwrap());
        let words: Vec<_> = command.get_args().map(|word| word.to_string_lossy()).collect();
        let text = words.join(" ");
        Self { child: command.spawn().unwrap(), command: text, stdout, stderr }
    }

    pub fn pid(&self) -> i32 {
        self.child.id().cast_signed()
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    #[track_caller]
    pub fn wait(mut self) -> Finished {
        let ended = comes_true(|| !self.is_running());
        let (stdout, stderr) = (contents(&self.stdout), contents(&self.stderr));
        assert!(ended, "{} hangs\nstdout: {stdout}\nstderr: {stderr}", self.command);
        let status = self.child.wait().unwrap();
        Finished { status, stdout, stderr, command: self.command.clone() }
    }

    /// For a job that waits for many things in turn.
    #[track_caller]
    pub fn wait_long(mut self) -> Finished {
        (0..4).any(|_| comes_true(|| !self.is_running()));
        self.wait()
    }

    /// Fails the test with the job's output if it has ended.
    #[track_caller]
    pub fn assert_running(&mut self, expected: &str) {
        if let Some(status) = self.child.try_wait().unwrap() {
            panic!(
                "{} ended ({status}) before {expected}: {}",
                self.command,
                contents(&self.stderr)
            );
        }
    }
}

impl Drop for Job {
    /// It is not waited for: a process can outlast SIGKILL while a view owes it an answer.
    fn drop(&mut self) {
        self.child.kill().ok();
    }
}

/// Bytes that are not UTF-8 are escaped, so that different output stays different.
fn contents(mut file: &File) -> String {
    let mut bytes = Vec::new();
    file.rewind().unwrap();
    file.read_to_end(&mut bytes).unwrap();
    let chunks = bytes.utf8_chunks();
    chunks.map(|chunk| format!("{}{}", chunk.valid(), chunk.invalid().escape_ascii())).collect()
}

impl Finished {
    /// Its standard output, given that it succeeded.
    #[track_caller]
    pub fn ok(self) -> String {
        self.exits(0).stdout
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert!(self.status.code() == Some(code), "wanted exit {code} of {}", self.report());
        self
    }

    /// Checks that it failed with `code`, and named each of `words` on standard error.
    #[track_caller]
    pub fn fails(self, code: i32, words: &[&str]) {
        let finished = self.exits(code);
        for word in words {
            assert!(finished.stderr.contains(word), "wanted {word:?} of {}", finished.report());
        }
    }

    pub fn report(&self) -> String {
        let Self { status, stdout, stderr, command } = self;
        format!("{command}\n{status}\nstdout: {stdout}\nstderr: {stderr}")
    }
}
