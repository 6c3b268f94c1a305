//! The user for whom the server acts.

use std::ffi::{c_int, c_void};
use std::{fs, io, ptr};

use rustix::process::{getegid, geteuid, getgroups};

use super::host::Host;
use super::{Errno, Result};

pub struct Account {
    pub uid: u32,
    pub gid: u32,
    pub(super) groups: Vec<u32>,
}

impl Account {
    pub fn get() -> &'static Self {
        &Host::get().account
    }

    pub(super) fn of_process() -> Self {
        Self {
            uid: geteuid().as_raw(),
            gid: getegid().as_raw(),
            groups: getgroups().unwrap_or_default().iter().map(|gid| gid.as_raw()).collect(),
        }
    }

    /// Whether it may change the mode and times of a file that `uid` owns.
    pub fn acts_for(&self, uid: u32) -> bool {
        self.uid == 0 || self.uid == uid
    }

    /// Whether it may give its files to the group `gid`.
    pub fn is_in(&self, gid: u32) -> bool {
        self.uid == 0 || self.gid == gid || self.groups.contains(&gid)
    }
}

/// Runs `action`, and if it is denied runs it again with the right to ignore the modes of the
/// user's own files. A transaction can `chmod u+r` a file and read it while the real mode is still
/// 0, and the volume must not be touched. A child process in a new user namespace has that right.
pub(super) fn as_owner<T>(mut action: impl FnMut() -> Result<T>) -> Result<T> {
    const STACK_WORDS: usize = 16 * 1024;

    extern "C" fn enter(job: *mut c_void) -> c_int {
        // SAFETY: `job` points at the closure below, whose thread is suspended until we exit.
        unsafe { (*job.cast::<&mut dyn FnMut()>())() };
        0
    }

    let account = Account::get();
    let mut outcome = action();
    if account.uid == 0 || !matches!(outcome, Err(Errno::ACCESS)) {
        return outcome;
    }
    let mut job: &mut dyn FnMut() = &mut || {
        if map_only(account).is_ok() {
            outcome = action();
        }
    };
    let mut stack = Vec::<u128>::with_capacity(STACK_WORDS);
    let flags = libc::CLONE_VM | libc::CLONE_VFORK | libc::CLONE_FILES | libc::CLONE_NEWUSER;
    // SAFETY: the child has a stack of its own and stands in for this thread, which sleeps until
    // the child has exited. So nothing that it borrows, thread-local state included, is shared.
    unsafe {
        let top = stack.as_mut_ptr().add(STACK_WORDS).cast();
        let child = libc::clone(enter, top, flags, (&raw mut job).cast());
        if child > 0 {
            libc::waitpid(child, ptr::null_mut(), libc::__WCLONE);
        }
    }
    outcome
}

fn map_only(Account { uid, gid, .. }: &Account) -> io::Result<()> {
    fs::write("/proc/self/setgroups", "deny")?;
    fs::write("/proc/self/uid_map", format!("{uid} {uid} 1"))?;
    fs::write("/proc/self/gid_map", format!("{gid} {gid} 1"))
}
