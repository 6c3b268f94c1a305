//! `layers/TID` in the server's directory, which holds an overlay's layers. Nothing in it is needed
//! once its transaction has prepared, so it is removed behind the client's back.

use std::path::PathBuf;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use libtx::Tid;
use libtx::services::fs::Layers;

use crate::disk::{self, Errno, Handle, Name, OFlags};
use crate::state::{self, State};
use crate::view::acl;

const LAYERS: &str = "layers";
const SPARE: &[u8] = b"spare";
/// Leaves the processor to the client until it has exited.
const DELAY: Duration = Duration::from_millis(2);

pub struct Scrap {
    state: Arc<State>,
    tid: Tid,
    pub directory: Handle,
    /// Until then it can hold much, and an abort waits for the space.
    pub is_spent: bool,
}

impl Scrap {
    pub fn create(state: &Arc<State>, tid: Tid) -> disk::Result<Self> {
        let (layers, name) = (state::private_directory(&state.path, LAYERS)?, tid.to_token());
        let directory = match layers.rename(SPARE, &layers, name.as_bytes()) {
            Ok(()) => layers.open(name.as_bytes(), OFlags::PATH)?,
            Err(_) => make(&layers, name.as_bytes())?,
        };
        Ok(Self { state: state.clone(), tid, directory, is_spent: false })
    }

    /// The empty upper layer of a volume, and its scratch directory.
    pub fn layer(&self, volume: usize) -> disk::Result<[Handle; 2]> {
        let open = |name: String| match volume {
            0 => self.directory.open(name.as_bytes(), OFlags::PATH),
            _ => self.directory.create_directory(name.as_bytes(), 0o700),
        };
        Ok([open(Layers::upper(volume))?, open(Layers::scratch(volume))?])
    }

    pub fn path(&self) -> PathBuf {
        self.state.path.join(LAYERS).join(self.tid.to_token())
    }
}

impl Drop for Scrap {
    fn drop(&mut self) {
        let (state, tid) = (self.state.clone(), self.tid);
        let aside = || {
            thread::Builder::new().spawn(move || {
                thread::sleep(DELAY);
                remove(&state, Some(tid));
                // Without a spare, the next overlay makes its own, and reports what is wrong.
                make_spare(&state, tid).ok();
            })
        };
        if !self.is_spent || aside().is_err() {
            remove(&self.state, Some(tid));
        }
    }
}

/// Makes the directories for one volume.
fn make(layers: &Handle, name: &[u8]) -> disk::Result<Handle> {
    let directory = layers.create_directory(name, 0o700)?;
    // The layers must not inherit a group or an ACL from where they happen to be.
    directory.set_permissions(0o700)?;
    directory.set_xattr(acl::DEFAULT, None)?;
    for name in [Layers::upper(0), Layers::scratch(0)] {
        directory.create_directory(name.as_bytes(), 0o700)?;
    }
    Ok(directory)
}

/// Gets the next overlay's directories ready, under the name of one that has ended until they are.
fn make_spare(state: &State, ended: Tid) -> disk::Result<()> {
    let (layers, name) = (Handle::open_directory(&state.path.join(LAYERS))?, ended.to_token());
    let made = make(&layers, name.as_bytes());
    let named = made.and_then(|_| layers.rename_to_free(name.as_bytes(), &layers, SPARE));
    named.or_else(|_| layers.remove_tree(name.as_bytes()))
}

/// Removes the layers of `tid`, or all that an earlier server has left.
pub fn remove(state: &State, tid: Option<Tid>) {
    let removed = Handle::open_directory(&state.path.join(LAYERS)).and_then(|layers| {
        let names = match tid {
            Some(tid) => vec![tid.to_token().into_bytes().into()],
            None => layers.list()?.into_iter().map(|entry| entry.name).collect(),
        };
        names.iter().try_for_each(|name: &Name| layers.remove_tree(name))
    });
    match removed {
        Ok(()) | Err(Errno::NOENT) => {}
        Err(errno) => disk::report(state.failure("remove an overlay's layers from", errno)),
    }
}
