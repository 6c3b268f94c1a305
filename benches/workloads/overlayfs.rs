//! The least that a tool on overlayfs must do: mount one over the working directory, and run the
//! command there. Nothing is committed.

use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::unistd::{getegid, geteuid};

pub fn execute(command: &[String]) -> ! {
    let (uid, gid, here) = (geteuid(), getegid(), env::current_dir().unwrap());
    let all = PathBuf::from(env::var_os("ROOT").unwrap()).join("layers");
    let layers = tempfile::tempdir_in(all).unwrap().keep();
    let [upper, work] = ["upper", "work"].map(|name| layers.join(name));
    fs::create_dir(&upper).and_then(|()| fs::create_dir(&work)).unwrap();
    if !uid.is_root() {
        unshare(CloneFlags::CLONE_NEWUSER).unwrap();
        fs::write("/proc/self/setgroups", "deny").unwrap();
        fs::write("/proc/self/uid_map", format!("{uid} {uid} 1")).unwrap();
        fs::write("/proc/self/gid_map", format!("{gid} {gid} 1")).unwrap();
    }
    unshare(CloneFlags::CLONE_NEWNS).unwrap();
    mount(None::<&str>, "/", None::<&str>, MsFlags::MS_REC | MsFlags::MS_PRIVATE, None::<&str>)
        .unwrap();
    let (upper, work) = (upper.display(), work.display());
    let options = format!("lowerdir=.,upperdir={upper},workdir={work},userxattr,volatile");
    mount(Some("overlay"), &here, Some("overlay"), MsFlags::empty(), Some(&*options)).unwrap();
    panic!("{}", Command::new(&command[0]).args(&command[1..]).current_dir(here).exec())
}
