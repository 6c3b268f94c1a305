//! The overlay view: the command runs on the kernel's overlayfs, and its upper layers are then read
//! into a change set. The server hears of no call, so all that it checks, it checks at the end.

mod base;
mod compare;
mod origins;
mod reader;
pub mod scrap;
mod stage;
mod upper;

use std::path::Path;
use std::sync::Arc;

use libtx::services::fs::{Change, Inspected, Layers, Side};
use libtx::text::show_path;
use libtx::{Failure, Tid};

use self::reader::Reader;
use self::scrap::Scrap;
pub use self::stage::Harvest;
use self::stage::Sources;
use self::upper::{Upper, Xattrs};
use crate::Shared;
use crate::disk::{self, Account, Errno, Handle, OFlags, Time};
use crate::gate::Reach;
use crate::state::Work;
use crate::view::{self, View};
use crate::volume::Volume;

pub struct Overlay {
    tid: Tid,
    shared: Arc<Shared>,
    volumes: Arc<[Volume]>,
    layers: Scrap,
    /// Whether overlayfs may use trusted attributes, and so follows renames and hard links.
    is_trusted: bool,
    /// Each change in the volumes has an earlier ctime if it came before, and no earlier one if not.
    began: Time,
    /// For each volume: the top of its upper layer as it was made, and the volume's own attributes.
    tops: Vec<(Upper, Xattrs)>,
    /// What was last listed for review.
    review: Option<(View, Sources)>,
}

impl Overlay {
    /// Makes the empty layers. `is_mapped` says that the command has a user namespace of its own.
    pub fn create(
        tid: Tid,
        shared: &Arc<Shared>,
        volumes: Arc<[Volume]>,
        is_mapped: bool,
    ) -> Result<(Self, Layers), Failure> {
        let in_state = |errno| shared.state.failure("write to", errno);
        let layers = Scrap::create(&shared.state, tid).map_err(in_state)?;
        if layers.directory.is_layered() {
            return Err(Failure::mistake(
                "the overlay view cannot keep its changes on overlayfs: set TXN_HOME to a \
                 directory on another file system, or leave out --view",
            ));
        }
        let mut is_trusted = !is_mapped && Account::get().uid == 0;
        // Such a volume could not rename its directories at commit.
        is_trusted &= !volumes.iter().any(|volume| volume.root.is_layered());
        let mut uppers = Vec::new();
        for index in 0..volumes.len() {
            let [upper, scratch] = layers.layer(index).map_err(in_state)?;
            is_trusted = is_trusted && upper::allows_trusted_marks(&scratch);
            uppers.push(upper);
        }
        let began = shared.clock.next_tick().map_err(in_state)?;
        let tops = volumes.iter().zip(&uppers).map(|(volume, upper)| {
            check_group(volume, is_mapped)?;
            imitate(volume, upper, is_trusted, is_mapped)
                .map_err(|errno| disk::failure("make an overlay for", &volume.path, errno))
        });
        let tops = tops.collect::<Result<_, _>>()?;
        let (shared, review) = (shared.clone(), None);
        let told = Layers { directory: layers.path().into(), is_trusted };
        Ok((Self { tid, shared, volumes, layers, is_trusted, began, tops, review }, told))
    }

    pub fn reach(&self) -> Reach {
        Reach::of(&self.volumes)
    }

    /// Opens what is at `path` in the layers.
    fn open(&self, path: &[u8], flags: OFlags) -> disk::Result<Handle> {
        self.layers.directory.open(path, flags)
    }

    /// For when all that the layers held has been taken.
    pub fn discard(mut self) {
        self.layers.is_spent = true;
    }

    /// What the command has done so far. This changes nothing.
    pub fn read(&self) -> Result<Harvest, Failure> {
        Reader::new(self)?.read()
    }

    pub fn changes(&mut self) -> Result<Vec<Change>, Failure> {
        self.review = None;
        let shared = self.shared.clone();
        let _steady = shared.gate.look(&self.reach());
        let review = self.take_review()?;
        Ok(self.review.insert(review).0.changes().summary())
    }

    fn take_review(&mut self) -> Result<(View, Sources), Failure> {
        if let Some(review) = self.review.take() {
            return Ok(review);
        }
        let (changes, sources) = self.read()?.into_parts();
        let work = Work::new(self.shared.state.clone(), self.tid);
        Ok((View::resume(work, self.shared.clone(), self.volumes.clone(), changes), sources))
    }

    /// As [`View::inspect`], for the changes that were last listed.
    pub fn inspect(
        &mut self,
        path: &Path,
        side: Side,
    ) -> Result<view::Result<Option<(u32, Handle)>>, Failure> {
        let shared = self.shared.clone();
        let _steady = shared.gate.look(&self.reach());
        if side == Side::Before {
            let mut base = View::over_volumes(self.tid, shared.clone(), self.volumes.clone());
            return Ok(base.inspect(path));
        }
        let review = self.take_review()?;
        let (directory, (view, sources)) = (&self.layers.directory, self.review.insert(review));
        let mut inspect = || {
            let Some(id) = view.walk(path)? else { return Ok(None) };
            let Some(source) = sources.get(&id) else { return view.inspect(path) };
            let file = directory.open(&source.path(), OFlags::RDONLY)?;
            let (size, copy) = (file.stat()?.attributes.size, directory.create_unnamed_file()?);
            if size <= Inspected::MAX_BYTES {
                file.copy_data(&copy, 0..size)?;
            }
            copy.set_size(size)?;
            Ok(Some((view.changes()[id].attributes.mode, copy)))
        };
        Ok(inspect())
    }
}

/// In a user namespace, nothing can be made in a directory whose group is not mapped.
fn check_group(volume: &Volume, is_mapped: bool) -> Result<(), Failure> {
    let top = &volume.stat.attributes;
    if is_mapped && top.mode & libc::S_ISGID != 0 && top.gid != Account::get().gid {
        return Err(Failure::mistake(format!(
            "{} gives new files the group {}, which the overlay view can do only for root: \
             leave out --view",
            show_path(&volume.path),
            top.gid
        )));
    }
    Ok(())
}

/// overlayfs shows the top of the upper layer in place of the volume's.
fn imitate(
    volume: &Volume,
    upper: &Handle,
    is_trusted: bool,
    is_mapped: bool,
) -> disk::Result<(Upper, Xattrs)> {
    let (real, xattrs) = (&volume.stat.attributes, upper::own_xattrs(&volume.root, is_trusted)?);
    if !is_mapped && Account::get().uid == 0 {
        upper.set_owner(real.uid, real.gid)?;
    }
    for (name, value) in &xattrs {
        match upper.set_xattr(name, Some(value)) {
            Err(Errno::NOTSUP | Errno::PERM | Errno::ACCESS) => {}
            set => set?,
        }
    }
    upper.set_permissions(real.permissions())?;
    upper.set_times(Some(real.atime), Some(real.mtime))?;
    Ok((Upper::read(upper, upper.stat()?, is_trusted)?, xattrs))
}
