//! A request to a mount that changes something other than the bytes of a file.

use super::abi::{self, opcode, valid};
use super::message::{Reply, Request, node_id};
use super::operations;
use crate::changes::NodeId;
use crate::disk::{Errno, OFlags, Time};
use crate::view::{Caching, Result, View};

/// The modification time of the request's node, before and after.
pub type Mtimes = (Time, Time);

pub struct Change<'a> {
    opcode: u32,
    pub node: NodeId,
    /// The file that is linked, or the directory to which something is renamed.
    pub other: Option<NodeId>,
    /// The name in `node`, and then the one in `other`.
    names: Vec<&'a [u8]>,
    /// Those of `open` or `rename`, or which attributes are set.
    flags: u32,
}

impl<'a> Change<'a> {
    pub fn parse(
        number: impl Fn(u64) -> u64,
        node: NodeId,
        mut request: Request<'a>,
    ) -> Result<Self> {
        let opcode = request.header.opcode;
        let (other, flags, name_count) = match opcode {
            opcode::CREATE => (None, request.take::<abi::CreateIn>()?.flags, 1),
            opcode::MKNOD => request.take::<abi::MknodIn>().map(|_| (None, 0, 1))?,
            opcode::MKDIR => request.take::<abi::MkdirIn>().map(|_| (None, 0, 1))?,
            opcode::SYMLINK | opcode::UNLINK | opcode::RMDIR | opcode::REMOVEXATTR => (None, 0, 1),
            opcode::LINK => (Some(request.take()?), 0, 1),
            opcode::RENAME => (Some(request.take()?), 0, 2),
            opcode::RENAME2 => {
                request.take::<abi::Rename2In>().map(|to| (Some(to.directory), to.flags, 2))?
            }
            opcode::SETATTR => (None, request.take::<abi::SetAttrIn>()?.valid, 0),
            _ => (None, 0, 0),
        };
        let other = other.map(|other| node_id(number(other))).transpose()?;
        let names =
            (0..name_count).map(|_| request.take_name()).collect::<std::result::Result<_, _>>()?;
        Ok(Self { opcode, node, other, names, flags })
    }

    /// The file that is about to lose a name, if any.
    pub fn loser(&self, view: &mut View) -> Result<Option<NodeId>> {
        match (self.opcode, self.other) {
            (opcode::UNLINK | opcode::RMDIR, _) => view.peek(self.node, self.names[0]),
            (opcode::RENAME | opcode::RENAME2, Some(to)) if self.flags == 0 => {
                view.peek(to, self.names[1])
            }
            _ => Ok(None),
        }
    }

    /// Brings the mount's view up to date with the committed change, and answers from there.
    pub fn follow(
        &self,
        view: &mut View,
        unlinked: Option<NodeId>,
        (before, mtime): Mtimes,
        reply: &mut Reply,
    ) -> Result<()> {
        unlinked.into_iter().for_each(|node| view.follow_unlink(node));
        match (self.opcode, self.other) {
            (opcode::UNLINK | opcode::RMDIR, _) => view.peek(self.node, self.names[0]).map(drop),
            (opcode::RENAME | opcode::RENAME2, Some(to)) => {
                view.peek(to, self.names[1])?;
                view.peek(self.node, self.names[0]).map(drop)
            }
            (opcode::SETATTR, _) => {
                if self.flags & valid::MTIME != 0 {
                    view.follow_time(self.node, before, mtime);
                }
                if self.flags & valid::MODE != 0 {
                    view.follow_chmod(self.node);
                }
                view.catch_up(self.node)?;
                reply.put_attributes(&view.attributes(self.node)?);
                Ok(())
            }
            (opcode::SETXATTR, _) => view.catch_up(self.node),
            (opcode::REMOVEXATTR, _) => {
                view.note_removal(self.node, self.names[0]);
                view.catch_up(self.node)
            }
            _ => {
                let found = view.look_up(self.node, self.names[0])?;
                let node = found.node.as_ref().ok_or(Errno::STALE)?.node;
                reply.put_entry(&found);
                if self.opcode == opcode::CREATE {
                    let flags = OFlags::from_bits_retain(self.flags) - OFlags::TRUNC;
                    operations::put_file(view.open(node, flags, None)?, Caching::Keep, reply);
                }
                Ok(())
            }
        }
    }
}
