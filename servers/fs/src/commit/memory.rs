//! Volumes that are in memory, as `/run` is below `-v /`. A reboot takes them with all that a commit
//! did or would do there. So recovery leaves them out, and does not wait for their return.

use std::borrow::Cow;
use std::collections::{HashMap, HashSet};
use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};

use libtx::mounts;
use serde::{Deserialize, Serialize};

use super::plan::{ObjectId, Plan, Role, Root};
use crate::changes::NodeId;
use crate::disk::Handle;

/// One run of the kernel. Only its end shows that a volume is gone, and not just out of sight.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Boot(String);

impl Boot {
    fn current() -> Option<Self> {
        fs::read_to_string("/proc/sys/kernel/random/boot_id").ok().map(Self)
    }

    pub fn is_over(&self) -> bool {
        Self::current().is_some_and(|current| current != *self)
    }
}

/// The volumes of `plan` that are known to end with this boot.
pub fn volumes(plan: &Plan) -> Vec<(OsString, Boot)> {
    let in_memory = |path: &Path| {
        let root = Handle::open_directory(path).ok()?.stat().ok()?;
        // Spares a disk the look at the mount table.
        (libc::major(root.device) == 0).then_some(())?;
        let mount = mounts::own().ok()?.into_iter().find(|mount| mount.id == root.mount)?;
        matches!(&*mount.file_system, "tmpfs" | "ramfs").then(Boot::current)?
    };
    let with_boot = |path: PathBuf| in_memory(&path).map(|boot| (path.into(), boot));
    plan.volumes().into_iter().filter_map(with_boot).collect()
}

/// `plan` with no step in a volume that a reboot has taken.
pub fn what_remains(plan: &Plan) -> Cow<'_, Plan> {
    let is_gone = |root: &Root| {
        let is_it = |path| matches!(root, Root::Volume(own) if own == path);
        plan.in_memory.iter().any(|(path, boot)| is_it(path) && boot.is_over())
    };
    let roots = plan.roots.iter().filter(|(root, _)| is_gone(root));
    let mut pending: Vec<ObjectId> = roots.map(|(_, object)| *object).collect();
    if pending.is_empty() {
        return Cow::Borrowed(plan);
    }
    let mut contents: HashMap<ObjectId, Vec<ObjectId>> = HashMap::new();
    for (spot, object) in plan.candidates() {
        contents.entry(spot.directory).or_default().push(object);
    }
    let mut gone = HashSet::new();
    while let Some(object) = pending.pop() {
        gone.insert(object);
        pending.extend(contents.remove(&object).unwrap_or_default());
    }
    let mut rest = plan.clone();
    rest.fixed.retain(|(_, object)| !gone.contains(object));
    rest.moves.retain(|step| !gone.contains(&step.object));
    rest.removals.retain(|(_, object)| !gone.contains(object));
    for id in gone {
        // Nothing looks for what is new and was never made.
        let object = &mut rest[id];
        (object.role, object.identity) = (Role::New(object.node().unwrap_or(NodeId(0))), None);
    }
    Cow::Owned(rest)
}
