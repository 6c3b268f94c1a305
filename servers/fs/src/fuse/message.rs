//! Taking requests apart and putting replies together.

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::abi::{self, Attr, AttrOut, EntryOut, InHeader, OutHeader};
use crate::changes::NodeId;
use crate::disk::{Errno, Result};
use crate::view::{Caller, Found, Shown, Stale};

/// The kernel numbers nodes from its root on, and the root is no node of a view.
const FIRST_NODE: u64 = abi::ROOT + 1;

#[derive(Clone)]
pub struct Request<'a> {
    pub header: InHeader,
    /// The arguments that have not been taken.
    pub rest: &'a [u8],
}

impl<'a> Request<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (header, rest) = InHeader::read_from_prefix(bytes).ok()?;
        Some(Self { header, rest })
    }

    pub fn caller(&self) -> Caller {
        Caller { uid: self.header.uid, gid: self.header.gid, pid: self.header.pid }
    }

    pub fn take<T: FromBytes>(&mut self) -> Result<T> {
        let (value, rest) = T::read_from_prefix(self.rest).map_err(|_| Errno::PROTO)?;
        self.rest = rest;
        Ok(value)
    }

    pub fn take_name(&mut self) -> Result<&'a [u8]> {
        let end = self.rest.iter().position(|&byte| byte == 0).ok_or(Errno::PROTO)?;
        let name = &self.rest[..end];
        self.rest = &self.rest[end + 1..];
        Ok(name)
    }
}

pub fn node_id(number: u64) -> Result<NodeId> {
    number.checked_sub(FIRST_NODE).map(NodeId).ok_or(Errno::ACCESS)
}

pub fn node_number(node: NodeId) -> u64 {
    node.0 + FIRST_NODE
}

/// A reply under construction. The buffer is reused, and grows to the largest read.
#[derive(Default)]
pub struct Reply {
    buffer: Vec<u8>,
    length: usize,
    /// A notice to send ahead of it, in the first `notice_length` bytes.
    notice: Vec<u8>,
    notice_length: usize,
}

impl Reply {
    /// Has the kernel cache the `size` bytes of a file that `fill` gives, before it gets the reply.
    pub fn store_first<E>(
        &mut self,
        node: NodeId,
        size: usize,
        fill: impl FnOnce(&mut [u8]) -> Result<usize, E>,
    ) -> Result<(), E> {
        const START: usize = size_of::<OutHeader>() + size_of::<abi::StoreOut>();
        self.notice.resize(self.notice.len().max(START + size), 0);
        let size = fill(&mut self.notice[START..START + size])?;
        self.notice_length = START + size;
        let header =
            OutHeader { length: self.notice_length as u32, error: abi::NOTIFY_STORE, unique: 0 };
        let at =
            abi::StoreOut { node: node_number(node), offset: 0, size: size as u32, padding: 0 };
        let (first, second) = self.notice[..START].split_at_mut(size_of::<OutHeader>());
        first.copy_from_slice(header.as_bytes());
        second.copy_from_slice(at.as_bytes());
        Ok(())
    }

    /// Has the kernel drop what it knows of a file's attributes, before it gets the reply.
    pub fn expire_attributes_first(&mut self, node: NodeId) {
        let no_pages = abi::InvalInodeOut { node: node_number(node), offset: -1, length: 0 };
        self.notice = framed(abi::NOTIFY_INVAL_INODE, no_pages.as_bytes());
        self.notice_length = self.notice.len();
    }

    pub fn take_notice(&mut self) -> Option<&[u8]> {
        Some(&self.notice[..std::mem::take(&mut self.notice_length)]).filter(|it| !it.is_empty())
    }

    pub fn clear(&mut self) {
        self.length = 0;
        self.put(&OutHeader::default());
    }

    pub fn body_bytes(&self) -> usize {
        self.length - size_of::<OutHeader>()
    }

    /// Lets `fill` append up to `limit` bytes. It returns how many it did.
    pub fn put_with<E>(
        &mut self,
        limit: usize,
        fill: impl FnOnce(&mut [u8]) -> Result<usize, E>,
    ) -> Result<(), E> {
        self.length += fill(self.room(limit))?;
        Ok(())
    }

    pub fn put<T: IntoBytes + Immutable + ?Sized>(&mut self, value: &T) {
        let bytes = value.as_bytes();
        self.room(bytes.len()).copy_from_slice(bytes);
        self.length += bytes.len();
    }

    fn room(&mut self, length: usize) -> &mut [u8] {
        let end = self.length + length;
        self.buffer.resize(self.buffer.len().max(end), 0);
        &mut self.buffer[self.length..end]
    }

    pub fn put_entry(&mut self, found: &Found) {
        let mut entry = EntryOut { entry_seconds: found.lifetime.as_secs(), ..EntryOut::default() };
        if let Some(shown) = &found.node {
            entry.node = node_number(shown.node);
            (entry.attr_seconds, entry.attr) = (shown.lifetime.as_secs(), attr(shown));
        }
        self.put(&entry);
    }

    pub fn put_attributes(&mut self, shown: &Shown) {
        let seconds = shown.lifetime.as_secs();
        self.put(&AttrOut { seconds, attr: attr(shown), ..AttrOut::default() });
    }

    pub fn finish(&mut self, unique: u64, outcome: Result<()>) -> &[u8] {
        if outcome.is_err() {
            self.clear();
        }
        let error = outcome.err().map_or(0, |errno| -errno.raw_os_error());
        let header = OutHeader { length: self.length as u32, error, unique };
        self.buffer[..size_of::<OutHeader>()].copy_from_slice(header.as_bytes());
        &self.buffer[..self.length]
    }
}

/// A message that has the kernel drop a name, drop the attributes and pages of a file, or extend it.
pub fn notice(stale: &Stale) -> Vec<u8> {
    let (code, body) = match stale {
        Stale::Node(node) => {
            let all = abi::InvalInodeOut { node: node_number(*node), offset: 0, length: 0 };
            (abi::NOTIFY_INVAL_INODE, all.as_bytes().to_vec())
        }
        Stale::End(node, offset, byte) => {
            let at =
                abi::StoreOut { node: node_number(*node), offset: *offset, size: 1, padding: 0 };
            (abi::NOTIFY_STORE, [at.as_bytes(), &[*byte]].concat())
        }
        Stale::Entry(directory, name) | Stale::Expired(directory, name) => {
            let flags = if matches!(stale, Stale::Expired(..)) { abi::EXPIRE_ONLY } else { 0 };
            let (directory, name_length) = (node_number(*directory), name.len() as u32);
            let entry = abi::InvalEntryOut { directory, name_length, flags };
            (abi::NOTIFY_INVAL_ENTRY, [entry.as_bytes(), name, &[0]].concat())
        }
    };
    framed(code, &body)
}

fn framed(code: i32, body: &[u8]) -> Vec<u8> {
    let length = (size_of::<OutHeader>() + body.len()) as u32;
    [OutHeader { length, error: code, unique: 0 }.as_bytes(), body].concat()
}

fn attr(Shown { inode, attributes, .. }: &Shown) -> Attr {
    Attr {
        inode: *inode,
        size: attributes.size,
        blocks: attributes.blocks,
        atime: attributes.atime.seconds,
        mtime: attributes.mtime.seconds,
        ctime: attributes.ctime.seconds,
        atime_nanoseconds: attributes.atime.nanoseconds,
        mtime_nanoseconds: attributes.mtime.nanoseconds,
        ctime_nanoseconds: attributes.ctime.nanoseconds,
        mode: attributes.mode,
        links: attributes.links,
        uid: attributes.uid,
        gid: attributes.gid,
        device_number: attributes.device_number,
        // Programs size their buffers by this, and every write is a round trip.
        block_size: 64 * 1024,
        flags: 0,
    }
}
