//! The parts of the kernel's FUSE protocol (version 7.38, and some later features) that the server uses.

use zerocopy::{FromBytes, Immutable, IntoBytes};

pub const MAJOR: u32 = 7;
pub const MINOR: u32 = 38;
pub const ROOT: u64 = 1;

pub mod opcode {
    pub const LOOKUP: u32 = 1;
    pub const FORGET: u32 = 2;
    pub const GETATTR: u32 = 3;
    pub const SETATTR: u32 = 4;
    pub const READLINK: u32 = 5;
    pub const SYMLINK: u32 = 6;
    pub const MKNOD: u32 = 8;
    pub const MKDIR: u32 = 9;
    pub const UNLINK: u32 = 10;
    pub const RMDIR: u32 = 11;
    pub const RENAME: u32 = 12;
    pub const LINK: u32 = 13;
    pub const OPEN: u32 = 14;
    pub const READ: u32 = 15;
    pub const WRITE: u32 = 16;
    pub const STATFS: u32 = 17;
    pub const RELEASE: u32 = 18;
    pub const FSYNC: u32 = 20;
    pub const SETXATTR: u32 = 21;
    pub const GETXATTR: u32 = 22;
    pub const LISTXATTR: u32 = 23;
    pub const REMOVEXATTR: u32 = 24;
    pub const FLUSH: u32 = 25;
    pub const INIT: u32 = 26;
    pub const OPENDIR: u32 = 27;
    pub const READDIR: u32 = 28;
    pub const RELEASEDIR: u32 = 29;
    pub const GETLK: u32 = 31;
    pub const SETLK: u32 = 32;
    pub const SETLKW: u32 = 33;
    pub const CREATE: u32 = 35;
    pub const INTERRUPT: u32 = 36;
    pub const BATCH_FORGET: u32 = 42;
    pub const FALLOCATE: u32 = 43;
    pub const READDIRPLUS: u32 = 44;
    pub const RENAME2: u32 = 45;
    pub const LSEEK: u32 = 46;
    pub const TMPFILE: u32 = 51;
}

/// Features that are agreed at `INIT`.
pub mod feature {
    pub const ASYNC_READ: u64 = 1 << 0;
    pub const POSIX_LOCKS: u64 = 1 << 1;
    pub const ATOMIC_O_TRUNC: u64 = 1 << 3;
    pub const BIG_WRITES: u64 = 1 << 5;
    pub const DONT_MASK: u64 = 1 << 6;
    pub const FLOCK_LOCKS: u64 = 1 << 10;
    pub const DO_READDIRPLUS: u64 = 1 << 13;
    pub const READDIRPLUS_AUTO: u64 = 1 << 14;
    pub const PARALLEL_DIROPS: u64 = 1 << 18;
    pub const POSIX_ACL: u64 = 1 << 20;
    pub const MAX_PAGES: u64 = 1 << 22;
    pub const CACHE_SYMLINKS: u64 = 1 << 23;
    pub const HANDLE_KILLPRIV_V2: u64 = 1 << 28;
    pub const SETXATTR_EXT: u64 = 1 << 29;
    pub const INIT_EXT: u64 = 1 << 30;
    pub const HAS_EXPIRE_ONLY: u64 = 1 << 35;
    pub const PASSTHROUGH: u64 = 1 << 37;
    pub const OVER_IO_URING: u64 = 1 << 41;
}

/// The fields of [`SetAttrIn`] that count.
pub mod valid {
    pub const MODE: u32 = 1 << 0;
    pub const UID: u32 = 1 << 1;
    pub const GID: u32 = 1 << 2;
    pub const SIZE: u32 = 1 << 3;
    pub const ATIME: u32 = 1 << 4;
    pub const MTIME: u32 = 1 << 5;
    pub const ATIME_NOW: u32 = 1 << 7;
    pub const MTIME_NOW: u32 = 1 << 8;
    pub const KILL_SUIDGID: u32 = 1 << 11;
}

pub const NOTIFY_INVAL_INODE: i32 = 2;
pub const NOTIFY_INVAL_ENTRY: i32 = 3;
pub const NOTIFY_STORE: i32 = 4;
pub const EXPIRE_ONLY: u32 = 1 << 0;

pub const RING_REGISTER: u32 = 1;
pub const RING_COMMIT_AND_FETCH: u32 = 2;

pub const OPEN_DIRECT_IO: u32 = 1 << 0;
pub const OPEN_KEEP_CACHE: u32 = 1 << 1;
pub const OPEN_CACHE_DIR: u32 = 1 << 3;
pub const OPEN_NO_FLUSH: u32 = 1 << 5;
pub const OPEN_PASSTHROUGH: u32 = 1 << 7;
pub const OPEN_KILL_SUIDGID: u32 = 1 << 0;
pub const WRITE_CACHE: u32 = 1 << 0;
pub const WRITE_KILL_SUIDGID: u32 = 1 << 2;
pub const SETXATTR_ACL_KILL_SGID: u32 = 1 << 0;
pub const LK_FLOCK: u32 = 1 << 0;

macro_rules! messages {
    ($($name:ident { $($field:ident: $type:ty),* $(,)? })*) => {$(
        #[derive(Clone, Copy, Default, FromBytes, IntoBytes, Immutable)]
        #[repr(C)]
        pub struct $name { $(pub $field: $type),* }
    )*};
}

messages! {
    InHeader {
        length: u32, opcode: u32, unique: u64, node: u64, uid: u32, gid: u32, pid: u32, unused: u32,
    }
    OutHeader { length: u32, error: i32, unique: u64 }
    InitIn { major: u32, minor: u32, max_readahead: u32, features: u32 }
    InitOut {
        major: u32, minor: u32, max_readahead: u32, features: u32, max_background: u16,
        congestion_threshold: u16, max_write: u32, time_granularity: u32, max_pages: u16,
        map_alignment: u16, more_features: u32, max_stack_depth: u32, unused: [u32; 6],
    }
    Attr {
        inode: u64, size: u64, blocks: u64, atime: i64, mtime: i64, ctime: i64,
        atime_nanoseconds: u32, mtime_nanoseconds: u32, ctime_nanoseconds: u32, mode: u32,
        links: u32, uid: u32, gid: u32, device_number: u32, block_size: u32, flags: u32,
    }
    EntryOut {
        node: u64, generation: u64, entry_seconds: u64, attr_seconds: u64, nanoseconds: [u32; 2],
        attr: Attr,
    }
    AttrOut { seconds: u64, nanoseconds: u32, unused: u32, attr: Attr }
    ForgetOne { node: u64, lookups: u64 }
    SetAttrIn {
        valid: u32, padding: u32, handle: u64, size: u64, lock_owner: u64, atime: i64, mtime: i64,
        ctime: i64, atime_nanoseconds: u32, mtime_nanoseconds: u32, ctime_nanoseconds: u32,
        mode: u32, unused: u32, uid: u32, gid: u32, unused_too: u32,
    }
    MknodIn { mode: u32, device_number: u32, umask: u32, padding: u32 }
    MkdirIn { mode: u32, umask: u32 }
    Rename2In { directory: u64, flags: u32, padding: u32 }
    OpenIn { flags: u32, open_flags: u32 }
    CreateIn { flags: u32, mode: u32, umask: u32, open_flags: u32 }
    OpenOut { handle: u64, flags: u32, ticket: u32 }
    ReleaseIn { handle: u64, flags: u32, release_flags: u32, lock_owner: u64 }
    FlushIn { handle: u64, unused: u64, lock_owner: u64 }
    TransferIn {
        handle: u64, offset: u64, size: u32, flags: u32, lock_owner: u64, open_flags: u32,
        padding: u32,
    }
    SizeOut { size: u32, padding: u32 }
    StatfsOut {
        blocks: u64, free_blocks: u64, available_blocks: u64, files: u64, free_files: u64,
        block_size: u32, name_length: u32, fragment_size: u32, unused: [u32; 7],
    }
    SetXattrIn { size: u32, flags: u32 }
    SetXattrExtension { flags: u32, padding: u32 }
    GetXattrIn { size: u32, padding: u32 }
    FileLock { first: u64, last: u64, kind: i32, pid: u32 }
    LockIn { handle: u64, owner: u64, lock: FileLock, flags: u32, padding: u32 }
    FallocateIn { handle: u64, offset: u64, length: u64, mode: i32, padding: u32 }
    LseekIn { handle: u64, offset: u64, whence: i32, padding: u32 }
    InvalInodeOut { node: u64, offset: i64, length: i64 }
    StoreOut { node: u64, offset: u64, size: u32, padding: u32 }
    InvalEntryOut { directory: u64, name_length: u32, flags: u32 }
    Dirent { inode: u64, next_offset: u64, name_length: u32, kind: u32 }
    RingHeaders {
        common: [u64; 16], fixed: [u64; 16], flags: u64, commit_id: u64, payload_length: u32,
        unused: [u32; 3],
    }
    RingCommand { flags: u64, commit_id: u64, queue: u16, unused: [u16; 3] }
}
