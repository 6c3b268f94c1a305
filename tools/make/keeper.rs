//! The process that sees one recipe through. If its transaction meets a conflict, or loses its peer or its node, this begins
//! another, and runs the lines again that make believes to be done.

use std::fs::File;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use libtx::services::{BROKER, scheduler, tm};
use libtx::text::hide_passwords;
use libtx::{Error, Failure, Result, mounts, socket};
use nix::poll::{PollFlags, PollTimeout};
use nix::unistd::{dup2_stdin, dup2_stdout};
use rustix::net::{SocketFlags, accept_with};
use serde::{Deserialize, Serialize};

use super::executor::Ending;
use super::site::{Setback, Site, Step};
use super::{PROGRAM, SETTINGS_VARIABLE, Settings, line};
use crate::run::top::inheritance::{self, Inheritance};
use crate::run::{self, explain};
use crate::support::datagrams::{receive, send, wait_for_any};
use crate::support::output::{self, say};
use crate::support::{exit, process};

/// make comes back to a recipe sooner than this, unless it is waiting for something.
const IDLE_MILLISECONDS: u16 = 1000;
const MAX_CONFLICTS: u32 = 20;
/// More may mean that the recipe is what kills them.
const MAX_CRASHES: u32 = 3;
const BACK_OFF: std::ops::Range<Duration> = Duration::from_millis(5)..Duration::from_secs(1);

/// All but the first come from the shim, at the recipe's end.
#[derive(Serialize, Deserialize)]
pub enum Order {
    /// An [`Inheritance`] follows.
    Line,
    Commit,
    CommitUnlessFailed,
    Abort,
}

struct Recipe {
    settings: Settings,
    label: String,
    site: Option<Site>,
    /// With how make was told that each has ended.
    done: Vec<(Step, Ending)>,
    /// How many of those are never run again, since a make in them may have committed, and they have done no more.
    spent: usize,
    conflicts: u32,
    crashes: u32,
    /// Why it cannot commit.
    failure: Option<Failure>,
}

/// `make` is a pidfd. Whenever this process ends, a transaction that it has not committed aborts.
pub(super) fn run(settings: Settings, listener: OwnedFd, make: OwnedFd) -> u8 {
    process::survive_broken_pipes();
    let (label, site, done, spent, conflicts, crashes, failure) = Default::default();
    let served = Recipe { settings, label, site, done, spent, conflicts, crashes, failure }
        .serve(&listener, &make);
    served.map_or_else(|error| exit::report(&error, exit::RUN_FAILED), |()| 0)
}

impl Recipe {
    fn serve(mut self, listener: &OwnedFd, make: &OwnedFd) -> Result<()> {
        // make may be waiting for the end of one of those.
        let doing = "cannot let go of make's descriptors";
        let nothing =
            File::options().read(true).write(true).open("/dev/null").map_err(Error::io(doing))?;
        dup2_stdin(&nothing).and(dup2_stdout(&nothing)).map_err(Error::io(doing))?;
        inheritance::close_all_but_standard().map_err(Error::io(doing))?;
        loop {
            let sources = [make, listener].map(|it| (it.as_fd(), PollFlags::POLLIN));
            match wait_for_any(sources, PollTimeout::from(IDLE_MILLISECONDS))?[..] {
                [true, _] => {
                    self.give_up();
                    return Ok(());
                }
                [_, true] => {}
                _ => {
                    self.make_way();
                    continue;
                }
            }
            let caller = accept_with(listener, SocketFlags::CLOEXEC)
                .map_err(Error::io("cannot hear from make"))?;
            let Some(order) =
                line::is_own(&caller).then(|| receive(&caller, &mut [0; 16])).flatten()
            else {
                continue;
            };
            let has_failed = self.done.last().is_none_or(|(_, ending)| !ending.is_success());
            let ended = match order {
                Order::Line => {
                    let ending = self.take_line(&caller, [make, &caller])?;
                    send(&caller, &ending);
                    continue;
                }
                Order::Commit => self.commit([make, &caller]),
                Order::CommitUnlessFailed if !has_failed => self.commit([make, &caller]),
                Order::CommitUnlessFailed | Order::Abort => {
                    // make itself says nothing of the first.
                    if matches!(order, Order::CommitUnlessFailed) && self.has_worked() {
                        say(&format!("not committed, since its last line failed: {}", self.label));
                    }
                    self.give_up();
                    Ok(())
                }
            };
            let answer =
                ended.map_or_else(|error| output::lines(&error.to_string()), |()| "\0".into());
            // If make has gone, nobody is waiting.
            socket::send(caller.as_fd(), answer.as_bytes(), &[]).ok();
            return Ok(());
        }
    }

    fn give_up(&mut self) {
        self.site.take().and_then(Site::abort);
    }

    /// What make is waiting for may be waiting for this recipe, which cannot end until make is back.
    fn make_way(&mut self) {
        if self.site.as_ref().is_some_and(|site| site.is_waited_for().unwrap_or(false)) {
            say(&format!("running this again, since it was in another's way: {}", self.label));
            self.give_up();
        }
    }

    fn has_worked(&self) -> bool {
        self.site.as_ref().is_some_and(|site| site.has_work().unwrap_or(true))
    }

    fn take_line(&mut self, caller: &OwnedFd, watched: [&OwnedFd; 2]) -> Result<Ending> {
        let (inheritance, descriptors) = Inheritance::take_over(caller)?;
        if self.done.is_empty() {
            self.label = hide_passwords(&run::label(without_shell(&inheritance)));
        }
        // A make that it runs has to be here, to be part of the build.
        let mut step = Step { stays_here: mentions_make(&inheritance), inheritance, descriptors };
        self.site.take_if(|site| !site.can_run(&step)).and_then(Site::abort);
        self.done.push((step.silenced()?, Ending::Exited(0)));
        let last = self.done.len() - 1;
        let ending = self.persist(last, watched, |site, settings| {
            step.set(SETTINGS_VARIABLE, settings.to_text());
            site.run(&step, watched)
        });
        self.done[last].1 = ending.unwrap_or_else(|error| {
            self.failure = Some(Failure::fault(format!("not committed: {}", self.label)));
            Ending::Exited(exit::report(&error, exit::RUN_FAILED))
        });
        if step.stays_here && self.site.is_some() && !self.has_worked() {
            self.spent = self.done.len();
        }
        Ok(self.done[last].1)
    }

    fn commit(&mut self, watched: [&OwnedFd; 2]) -> Result<()> {
        self.persist(self.done.len(), watched, |site, _| site.commit())
    }

    /// Does `work` in a transaction that has had the first `count` lines.
    fn persist<T>(
        &mut self,
        count: usize,
        watched: [&OwnedFd; 2],
        mut work: impl FnMut(&mut Site, &Settings) -> Result<T, Setback>,
    ) -> Result<T> {
        if let Some(failure) = &self.failure {
            return Err(failure.clone().into());
        }
        loop {
            let caught_up =
                if self.site.is_none() { self.catch_up(count, watched) } else { Ok(()) };
            let setback = match caught_up
                .and_then(|()| work(self.site.as_mut().expect("it has caught up"), &self.settings))
            {
                Ok(value) => return Ok(value),
                Err(setback) => setback,
            };
            let setback = match self.site.take() {
                Some(site) => site.fail(setback),
                None => setback,
            };
            match setback {
                Setback::Failed(error) if error.is_conflict() && self.conflicts < MAX_CONFLICTS => {
                    say(&format!(
                        "running this again, since another was in its way: {}",
                        self.label
                    ));
                    libtx::back_off(BACK_OFF.start, BACK_OFF.end, self.conflicts);
                    self.conflicts += 1;
                }
                Setback::Failed(error) => {
                    let can_go_on = |dead: &&str| self.crashes < MAX_CRASHES && can_outlive(dead);
                    let dead = match tm::casualty(&error).filter(can_go_on) {
                        None => return Err(explain::explain(error)),
                        Some(BROKER) => "the node",
                        Some(server) => server,
                    };
                    say(&format!("running this again, since {dead} died: {}", self.label));
                    libtx::back_off(BACK_OFF.start, BACK_OFF.end, self.crashes);
                    self.crashes += 1;
                }
                Setback::Lost(peer, why) => {
                    say(&format!(
                        "{why}\nrunning this again, elsewhere than on {peer}: {}",
                        self.label
                    ));
                    self.settings.peers.retain(|other| *other != peer);
                }
                Setback::Abandoned => std::process::exit(0),
            }
        }
    }

    fn catch_up(&mut self, count: usize, watched: [&OwnedFd; 2]) -> Result<(), Setback> {
        let steps = Vec::from_iter(self.done.iter().map(|(step, _)| step));
        let is_committing = count == steps.len();
        let site =
            self.site.insert(Site::open(&self.settings, &self.label, &steps, is_committing)?);
        // What a make outside has committed may be just what the recipe is in conflict with.
        self.settings.may_leave = site.top_level().filter(|_| self.conflicts == 0);
        for (step, ending) in &mut self.done[self.spent..count] {
            step.set(SETTINGS_VARIABLE, self.settings.to_text());
            if !site.run(step, watched)?.is_success() && ending.is_success() {
                let (label, line) =
                    (&self.label, hide_passwords(&run::label(without_shell(&step.inheritance))));
                let message = format!(
                    "not committed: {label}\nit had to be run again, and then this failed: {line}"
                );
                return Err(Setback::Failed(Failure::fault(message).into()));
            }
        }
        Ok(())
    }
}

/// A transaction around the recipe is lost with any process but the scheduler, which takes no part in it.
fn can_outlive(process: &str) -> bool {
    process == scheduler::NAME || mounts::enclosing_transactions().is_ok_and(|all| all.is_empty())
}

fn without_shell(line: &Inheritance) -> &[std::ffi::OsString] {
    match &line.arguments[..] {
        [_, option, script] if option == "-c" => std::slice::from_ref(script),
        all => all,
    }
}

fn mentions_make(line: &Inheritance) -> bool {
    let ends_word = |byte: &u8| !byte.is_ascii_alphanumeric() && !b"_.-".contains(byte);
    line.arguments
        .iter()
        .any(|argument| argument.as_bytes().split(ends_word).any(|word| word == PROGRAM.as_bytes()))
}
