//! Which of the kernel's requests a relay answers without waiting for the peer. It does so only where
//! the answer is certain, or where a failure dooms the transaction anyway.

use std::collections::{HashMap, HashSet};

use zerocopy::FromBytes;

use crate::disk::{Errno, OFlags, Result};
use crate::fuse::abi::{self, InHeader, opcode};
use crate::fuse::message::{Reply, Request};
use crate::fuse::operations::put_file;
use crate::view::{CAPABILITIES, Caching};

/// The peer's handles are below this.
const FIRST_HANDLE: u64 = 1 << 63;

#[derive(Debug, PartialEq)]
pub enum Way {
    /// The peer answers.
    There,
    /// The reply is ready, and the peer is still to do it.
    Behind,
    Here(Result<()>),
}

#[derive(Default)]
pub struct Shortcuts {
    pub are_closed: bool,
    /// The files on which the transaction has its lock, with whether it made them.
    own: HashMap<u64, bool>,
    /// The handles that were given out here, and that the peer knows of by a lock.
    locking: HashSet<u64>,
    last_handle: u64,
    has_locked_ranges: bool,
    has_set_capabilities: bool,
}

impl Shortcuts {
    pub fn choose(&mut self, mut request: Request, reply: &mut Reply) -> Result<Way> {
        let InHeader { node, opcode, .. } = request.header;
        let is_new = self.own.get(&node) == Some(&true);
        reply.clear();
        Ok(match opcode {
            opcode::SETLK | opcode::SETLKW => {
                let abi::LockIn { handle, flags, .. } = request.take()?;
                self.has_locked_ranges |= flags & abi::LK_FLOCK == 0;
                self.locking.extend((handle >= FIRST_HANDLE).then_some(handle));
                Way::There
            }
            opcode::RELEASE => match request.take::<abi::ReleaseIn>()?.handle {
                handle if handle >= FIRST_HANDLE && !self.locking.remove(&handle) => {
                    Way::Here(Ok(()))
                }
                _ if self.are_closed => Way::There,
                _ => Way::Behind,
            },
            _ if self.are_closed => Way::There,
            opcode::RELEASEDIR => Way::Behind,
            opcode::FLUSH if !self.has_locked_ranges => Way::Here(Ok(())),
            opcode::OPEN if is_new => {
                if OFlags::from_bits_retain(request.take()?)
                    .intersects(OFlags::ACCMODE | OFlags::TRUNC)
                {
                    return Ok(Way::There);
                }
                self.last_handle += 1;
                put_file(FIRST_HANDLE + self.last_handle, Caching::Keep, reply);
                Way::Here(Ok(()))
            }
            opcode::WRITE if self.own.contains_key(&node) => {
                let abi::TransferIn { size, .. } = request.take()?;
                reply.put(&abi::SizeOut { size, padding: 0 });
                Way::Behind
            }
            // The kernel asks before a write.
            opcode::GETXATTR if is_new && !self.has_set_capabilities => {
                request.take::<abi::GetXattrIn>()?;
                if request.take_name()? == CAPABILITIES {
                    Way::Here(Err(Errno::NODATA))
                } else {
                    Way::There
                }
            }
            opcode::SETXATTR => {
                request.take::<abi::SetXattrIn>()?;
                request.take::<abi::SetXattrExtension>()?;
                self.has_set_capabilities |= request.take_name()? == CAPABILITIES;
                Way::There
            }
            _ => Way::There,
        })
    }

    /// The peer has carried out a request, and replied with `body`.
    pub fn learn(&mut self, request: &InHeader, body: &[u8]) {
        match request.opcode {
            _ if self.are_closed => {}
            opcode::CREATE | opcode::TMPFILE => {
                self.own.extend(u64::read_from_prefix(body).ok().map(|(node, _)| (node, true)));
            }
            opcode::WRITE => _ = self.own.entry(request.node).or_insert(false),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use zerocopy::IntoBytes;

    use super::*;

    fn header(opcode: u32, node: u64) -> InHeader {
        InHeader { opcode, node, ..InHeader::default() }
    }

    fn way(shortcuts: &mut Shortcuts, opcode: u32, node: u64, rest: &[u8]) -> Way {
        let request = Request { header: header(opcode, node), rest };
        shortcuts.choose(request, &mut Reply::default()).unwrap()
    }

    #[test]
    fn a_write_goes_behind_only_once_its_lock_is_held_and_while_no_child_may_look() {
        let (mut shortcuts, write) = (Shortcuts::default(), abi::TransferIn::default());
        assert_eq!(way(&mut shortcuts, opcode::WRITE, 5, write.as_bytes()), Way::There);
        shortcuts.learn(&header(opcode::WRITE, 5), &[]);
        assert_eq!(way(&mut shortcuts, opcode::WRITE, 5, write.as_bytes()), Way::Behind);
        assert_eq!(way(&mut shortcuts, opcode::OPEN, 5, &[0; 8]), Way::There);
        shortcuts.are_closed = true;
        assert_eq!(way(&mut shortcuts, opcode::WRITE, 5, write.as_bytes()), Way::There);
    }

    #[test]
    fn the_peer_hears_of_a_close_that_frees_a_lock() {
        let mut shortcuts = Shortcuts::default();
        shortcuts.learn(&header(opcode::CREATE, 2), 7u64.as_bytes());
        let [plain, locked] = [1, 2].map(|number| {
            assert_eq!(way(&mut shortcuts, opcode::OPEN, 7, &[0; 8]), Way::Here(Ok(())));
            abi::ReleaseIn { handle: FIRST_HANDLE + number, ..Default::default() }
        });
        assert_eq!(way(&mut shortcuts, opcode::FLUSH, 7, &[]), Way::Here(Ok(())));
        let lock = abi::LockIn { handle: locked.handle, ..Default::default() };
        assert_eq!(way(&mut shortcuts, opcode::SETLK, 7, lock.as_bytes()), Way::There);
        assert_eq!(way(&mut shortcuts, opcode::FLUSH, 7, &[]), Way::There);
        assert_eq!(way(&mut shortcuts, opcode::RELEASE, 7, plain.as_bytes()), Way::Here(Ok(())));
        assert_eq!(way(&mut shortcuts, opcode::RELEASE, 7, locked.as_bytes()), Way::Behind);
    }
}
