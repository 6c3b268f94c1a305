//! The shared memory of a channel: a lane each way, which holds one message at a time.
//!
//! The peer can write anything at any time. So all of it is atomic words, and a message is copied out
//! before it is looked at. A socket beside it wakes a sleeper, and shows when the peer has gone.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::{AtomicU64, Ordering};

use memmap2::MmapRaw;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, fcntl_get_seals, fstat, ftruncate};
use rustix::io::Errno;
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, Shutdown, SocketFlags, SocketType};

use crate::spin::Spinner;
use crate::{Error, Result, wire};

/// The words of a lane. The flags have a cache line of their own, and a short message shares the next
/// with its header, which is a sequence number above a length.
const READER_SLEEPS: usize = 0;
const CLOSED_IN_ORDER: usize = 1;
const HEADER: usize = 8;
const LANE_WORDS: usize = 2 * HEADER + wire::MAX_BODY_BYTES / 8;
const BYTES: usize = 2 * LANE_WORDS * 8;

/// A peer on another core answers within so many looks, which cost no system call.
const EAGER_LOOKS: u32 = 40;

/// A file that shrank under its mapping would kill the process.
const FIXED: SealFlags = SealFlags::SHRINK.union(SealFlags::GROW).union(SealFlags::SEAL);

pub struct End {
    memory: MmapRaw,
    bell: OwnedFd,
    is_server: bool,
}

pub enum Trouble {
    Gone,
    Nonsense,
}

impl End {
    /// The server's end, and the descriptors for the client to [join](Self::join) it.
    pub fn create() -> io::Result<(Self, [OwnedFd; 2])> {
        let file = rustix::fs::memfd_create(
            "txn-channel",
            MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING,
        )?;
        ftruncate(&file, BYTES as u64)?;
        fcntl_add_seals(&file, FIXED)?;
        let (bell, theirs) =
            net::socketpair(AddressFamily::UNIX, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
        Ok((Self { memory: MmapRaw::map_raw(&file)?, bell, is_server: true }, [file, theirs]))
    }

    pub fn join(descriptors: Vec<OwnedFd>) -> Result<Self> {
        let is_fit = |[file, _]: &[OwnedFd; 2]| {
            fcntl_get_seals(file).is_ok_and(|seals| seals.contains(FIXED))
                && fstat(file).is_ok_and(|stat| stat.st_size == BYTES as i64)
        };
        let [file, bell] = (descriptors.try_into().ok().filter(is_fit))
            .ok_or_else(|| Error::Malformed("the server sent no channel".into()))?;
        let memory = MmapRaw::map_raw(&file).map_err(Error::io("cannot map a channel"))?;
        Ok(Self { memory, bell, is_server: false })
    }

    fn lane(&self, of_server: bool) -> &[AtomicU64] {
        // SAFETY: the mapping is aligned, has this size for good, and lives as long as `self`. Any
        // bytes are valid atomics, and this process touches it in no other way.
        let words = unsafe { std::slice::from_raw_parts(self.memory.as_ptr().cast(), BYTES / 8) };
        &words[usize::from(of_server) * LANE_WORDS..][..LANE_WORDS]
    }

    /// The peer must have taken the last message, and `body` must fit in one.
    pub fn send(&self, sequence: u32, body: &[u8]) {
        let lane = self.lane(self.is_server);
        for (word, bytes) in lane[HEADER + 1..].iter().zip(body.chunks(8)) {
            let mut padded = [0; 8];
            padded[..bytes.len()].copy_from_slice(bytes);
            word.store(u64::from_ne_bytes(padded), Ordering::Relaxed);
        }
        lane[HEADER].store(u64::from(sequence) << 32 | body.len() as u64, Ordering::SeqCst);
        if lane[READER_SLEEPS].load(Ordering::SeqCst) != 0 {
            // If this fails, the peer has gone or has been rung already.
            net::send(&self.bell, &[0], SendFlags::DONTWAIT | SendFlags::NOSIGNAL).ok();
        }
    }

    /// Waits for the message with the number `sequence`. Whoever makes `must_stop` true then calls
    /// [`interrupt`](Self::interrupt).
    pub fn receive(
        &self,
        sequence: u32,
        spinner: &mut Spinner,
        must_stop: impl Fn() -> bool,
    ) -> Result<Vec<u8>, Trouble> {
        let lane = self.lane(!self.is_server);
        let look = || if must_stop() { Some(Err(Trouble::Gone)) } else { take(lane, sequence) };
        let look_eagerly = || {
            (0..EAGER_LOOKS).find_map(|_| {
                std::hint::spin_loop();
                look()
            })
        };
        if let Some(received) = spinner.spin(look_eagerly) {
            return received;
        }
        lane[READER_SLEEPS].store(1, Ordering::SeqCst);
        let mut is_there = true;
        let received = loop {
            match look() {
                Some(received) => break received,
                None if is_there => is_there = self.sleep(),
                None => break Err(Trouble::Gone),
            }
        };
        lane[READER_SLEEPS].store(0, Ordering::Relaxed);
        received
    }

    /// Returns whether the peer is still there.
    fn sleep(&self) -> bool {
        // Whatever ended this, the socket says what it was.
        poll(&mut [PollFd::new(self.bell.as_fd(), PollFlags::POLLIN)], PollTimeout::NONE).ok();
        let rung = net::recv(&self.bell, &mut [0; 64], RecvFlags::DONTWAIT);
        matches!(rung, Ok((1.., _)) | Err(Errno::AGAIN | Errno::INTR))
    }

    pub fn interrupt(&self) {
        // This cannot fail on a connected socket, whatever has become of the peer.
        net::shutdown(&self.bell, Shutdown::Read).ok();
    }

    /// Tells the client that all that was taken has been answered.
    pub fn close_in_order(&self) {
        self.lane(true)[CLOSED_IN_ORDER].store(1, Ordering::SeqCst);
    }

    pub fn was_closed_in_order(&self) -> bool {
        self.lane(true)[CLOSED_IN_ORDER].load(Ordering::SeqCst) == 1
    }
}

fn take(lane: &[AtomicU64], sequence: u32) -> Option<Result<Vec<u8>, Trouble>> {
    let header = lane[HEADER].load(Ordering::SeqCst);
    let (found, length) = ((header >> 32) as u32, header as u32 as usize);
    if found == sequence.wrapping_sub(1) {
        return None;
    } else if found != sequence || length > wire::MAX_BODY_BYTES {
        return Some(Err(Trouble::Nonsense));
    }
    let mut body = Vec::with_capacity(length.next_multiple_of(8));
    for word in &lane[HEADER + 1..][..length.div_ceil(8)] {
        body.extend_from_slice(&word.load(Ordering::Relaxed).to_ne_bytes());
    }
    body.truncate(length);
    Some(Ok(body))
}
