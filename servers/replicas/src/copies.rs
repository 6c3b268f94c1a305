//! This node's copies: where they are, bringing them up to date, and dropping them.

use std::fs::{self, File, Permissions, TryLockError};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use libtx::services::fs::{self as files, Remote, Wait};
use libtx::services::replicas::{self, peers_of};
use libtx::services::tm;
use libtx::text::show_path;
use libtx::{Error, Failure, Result, Tid, durable};
use parking_lot::{Mutex, MutexGuard};

use crate::holding::Access;
use crate::manifest::Manifest;
use crate::record::Touched;
use crate::session::{Session, Task, said_by};
use crate::transfer::overtaken;
use crate::{LOCK_WAIT, Server, damage, digest_of};

const WATCH_PAUSE: Duration = Duration::from_millis(10);

/// It keeps the copies from being dropped.
pub struct Copy {
    pub path: PathBuf,
    /// Sorted.
    pub replicas: Vec<Remote>,
    turn: Arc<Mutex<()>>,
    _guard: File,
}

impl Copy {
    /// For one who has its lock.
    pub fn check(&self, manifest: &Manifest) -> Result<()> {
        let Some(path) = damage::find(&self.path, manifest) else { return Ok(()) };
        Err(Failure::mistake(format!(
            "{} was changed outside, in this node's copy of the volume on {}: save what you want of \
             that, and run `txn gc`, after which the copy is fetched again",
            show_path(&PathBuf::from_iter(&self.path.join(path))),
            peers_of(&self.replicas)
        ))
        .into())
    }
}

impl Server {
    pub fn copy_of(&self, mut replicas: Vec<Remote>) -> Result<Copy> {
        replicas.sort();
        let (all, peers) = (replicas::copies(&self.home), peers_of(&replicas).replace('/', ""));
        let path = all.join(format!("{peers:.100}-{:016x}", digest_of(&replicas)));
        let make = || {
            let guard = File::open(&all)?;
            guard.lock_shared()?;
            if path.exists() { Ok(guard) } else { durable::make_directory(&path).map(|()| guard) }
        };
        let guard = make().map_err(Error::io(format!("cannot make {}", show_path(&path))))?;
        let turn = self.turns.lock().entry(path.clone()).or_default().clone();
        Ok(Copy { path, replicas, turn, _guard: guard })
    }

    /// It comes before all locks on the copy and the replicas, since those are taken in either order.
    pub fn await_turn<'a>(&self, copy: &'a Copy) -> Result<MutexGuard<'a, ()>> {
        let start = Instant::now();
        while start.elapsed() < LOCK_WAIT {
            if let Some(turn) = copy.turn.try_lock_for(WATCH_PAUSE) {
                return Ok(turn);
            }
            // This fails once the caller is aborting, which has to wait for the end of its call.
            self.guardian.cell::<()>("nothing").get()?;
        }
        let peers = peers_of(&copy.replicas);
        Err(Failure::conflict(format!("the volume on {peers} is being copied: try again")).into())
    }

    /// The version that the copy has of `volume`. It fails if the copy has files of another, which may be the last.
    pub fn version_of(&self, copy: &Copy, volume: Option<u64>) -> Result<u64> {
        self.scope("look at a copy").retries(0).run(|_| {
            let claim = self.claim(&copy.path, Access::Read)?;
            match &claim.edition {
                None => Ok(0),
                Some(edition) if Some(edition.volume) == volume => Ok(edition.version),
                Some(_) if self.read_manifest(&copy.path, &claim)?.iter().nth(1).is_none() => Ok(0),
                Some(_) => Err(Failure::mistake(format!(
                    "this node has a copy of an earlier volume on {}: save what you want of {}, and run `txn gc`",
                    peers_of(&copy.replicas),
                    show_path(&copy.path)
                ))
                .into()),
            }
        })
    }

    /// Fails if the copy is not as it was left, since it would be read, and could be published.
    fn check_copy(&self, copy: &Copy) -> Result<()> {
        self.scope("check a copy").retries(0).run(|_| {
            let claim = self.claim(&copy.path, Access::Read)?;
            copy.check(&self.read_manifest(&copy.path, &claim)?)
        })
    }

    /// Gives the copy at least all that was committed before this began. Each replica that fails gives way to another.
    pub fn bring_up_to_date(&self, copy: &Copy) -> Result<Vec<String>> {
        let (mut remarks, mut failed, mut is_aligned) =
            (Vec::new(), Vec::<(usize, Error)>::new(), false);
        loop {
            let poll = self.poll(&copy.replicas, Access::Read)?;
            let newest = poll.newest(&copy.replicas)?;
            if !is_aligned && newest.as_ref().is_none_or(|newest| poll.regroups(newest)) {
                match self.align(copy, true) {
                    Ok(said) => remarks.extend(said),
                    Err(error) if newest.is_some() => {
                        remarks.push(format!("{error}\ngoing on with the present replicas"))
                    }
                    Err(error) => return Err(error),
                }
                is_aligned = true;
                continue;
            }
            let newest =
                newest.ok_or(Failure::conflict("the replicas have been replaced: try again"))?;
            for (Remote { peer, .. }, claim) in
                copy.replicas.iter().zip(&poll.0).filter(|_| failed.is_empty())
            {
                let is_out =
                    claim.as_ref().is_ok_and(|it| it.edition.is_some() && !newest.counts(it));
                remarks.extend(is_out.then(|| {
                    format!("the replica on {peer} has been replaced: name the present ones")
                }));
            }
            if poll.claims().iter().any(|it| newest.counts(it) && it.version() < newest.version) {
                self.note_laggard(copy, newest.version)?;
            }
            if self.version_of(copy, Some(newest.volume))? >= newest.version {
                return self.check_copy(copy).map(|()| remarks);
            }
            let is_source = |&index: &usize| {
                poll.0[index].as_ref().is_ok_and(|it| it.version() == newest.version)
                    && failed.iter().all(|(other, _)| *other != index)
            };
            let Some(index) = (0..copy.replicas.len()).find(is_source) else {
                return Err(failed.pop().expect("one has the newest").1);
            };
            let (_turn, reading) = (self.await_turn(copy)?, self.scope("read a replica").begin()?);
            let _pushed = reading.push();
            let (refreshed, is_its_fault) = match Session::open(&copy.replicas[index], Access::Read)
            {
                Ok(source) if source.claim.version() < newest.version => continue,
                Ok(mut source) => {
                    (self.refresh(copy, &mut source, &Touched::default()), source.line.is_broken)
                }
                Err(error) => (Err(error), true),
            };
            match refreshed {
                Err(error) if is_its_fault => {
                    remarks.extend(matches!(&error, Error::Failed(it) if it.kind == libtx::FailureKind::Mistake).then(|| error.to_string()));
                    failed.push((index, error));
                }
                refreshed => return self.check_copy(copy).and(refreshed).map(|()| remarks),
            }
        }
    }

    /// Gives the copy what `source` has, in a transaction of its own. The caller has the turn.
    pub fn refresh(&self, copy: &Copy, source: &mut Session, reserved: &Touched) -> Result<()> {
        let edition = source.claim.edition.clone().expect("a source has been filled");
        let since = self.version_of(copy, Some(edition.volume))?;
        if since >= edition.version {
            return Ok(());
        }
        let label = format!("refresh the copy of the volume on {}", peers_of(&copy.replicas));
        let refreshed = self.scope(&label).retries(0).run(|transaction| {
            let mut holding =
                self.hold(transaction, &copy.path, self.claim(&copy.path, Access::Write)?)?;
            source.line.send(&Task::Fetch(since));
            self.making_way(transaction.tid(), reserved.tid, copy, || {
                holding.receive(&mut source.line, reserved).map(drop)
            })?;
            self.save(&mut holding, edition.clone(), transaction.tid())
        });
        refreshed.map_err(
            |error| if source.line.is_broken { said_by(&source.peer, error) } else { error },
        )
    }

    /// Runs `work`, and aborts each transaction for whose lock `refresh` waits. That one is changing what the replicas
    /// have a later version of, so it could not commit, and until its end nobody here could use the volume.
    ///
    /// The `client` of the refresh cannot end before that has, so for its lock the refresh is aborted.
    fn making_way(
        &self,
        refresh: Tid,
        client: Option<Tid>,
        copy: &Copy,
        work: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        let (working, has_ended) = mpsc::channel::<()>();
        let watch = move || {
            while has_ended.recv_timeout(WATCH_PAUSE) == Err(RecvTimeoutError::Timeout) {
                // After a failure here, the wait ends by itself.
                let waits = files::waits(&self.connection).into_iter().flatten();
                for Wait { holder, path, .. } in waits.filter(|wait| wait.waiter == refresh) {
                    let path = Path::new(&path).strip_prefix(&copy.path).unwrap_or(path.as_ref());
                    let loser = if Some(holder) == client { refresh } else { holder };
                    tm::abort(&self.connection, loser, Some(overtaken(path))).ok();
                }
            }
        };
        thread::scope(|scope| {
            let _working = working;
            thread::Builder::new()
                .spawn_scoped(scope, watch)
                .map_err(Error::io("cannot start a thread"))?;
            work()
        })
    }

    /// Gives the bytes that are freed.
    pub fn drop_copies(&self) -> Result<u64> {
        let all = replicas::copies(&self.home);
        let remove = || {
            let guard = File::open(&all)?;
            match guard.try_lock() {
                Err(TryLockError::WouldBlock) => return Ok(0),
                locked => locked?,
            }
            // Under another name, what a crash leaves of one is no copy.
            for path in
                fs::read_dir(&all)?.map(|it| Ok(it?.path())).collect::<io::Result<Vec<_>>>()?
            {
                fs::rename(&path, all.join(format!(".{:x}", crate::random())))?;
            }
            guard.sync_all()?;
            fs::read_dir(&all)?.map(|entry| remove_tree(&entry?.path())).sum()
        };
        remove().map_err(Error::io(format!("cannot empty {}", show_path(&all))))
    }
}

fn remove_tree(path: &Path) -> io::Result<u64> {
    let found = path.symlink_metadata()?;
    if !found.is_dir() {
        return fs::remove_file(path)
            .map(|()| if found.nlink() == 1 { found.blocks() * 512 } else { 0 });
    }
    fs::set_permissions(path, Permissions::from_mode(0o700))?;
    let freed =
        fs::read_dir(path)?.map(|entry| remove_tree(&entry?.path())).sum::<io::Result<u64>>()?;
    fs::remove_dir(path).map(|()| freed)
}
