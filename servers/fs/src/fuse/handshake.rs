//! What the kernel and the server agree on when a mount starts.

use super::abi::{self, feature};
use super::message::{Reply, Request};
use crate::disk::Result;

pub const WANTED: u64 = feature::ASYNC_READ
    | feature::POSIX_LOCKS
    | feature::ATOMIC_O_TRUNC
    | feature::BIG_WRITES
    | feature::DONT_MASK
    | feature::FLOCK_LOCKS
    | feature::DO_READDIRPLUS
    | feature::READDIRPLUS_AUTO
    | feature::PARALLEL_DIROPS
    | feature::POSIX_ACL
    | feature::MAX_PAGES
    | feature::CACHE_SYMLINKS
    | feature::HANDLE_KILLPRIV_V2
    | feature::SETXATTR_EXT
    | feature::INIT_EXT
    | feature::HAS_EXPIRE_ONLY;

pub struct Offer {
    offer: abi::InitIn,
    pub features: u64,
}

impl Offer {
    pub fn parse(mut request: Request) -> Result<Self> {
        let offer: abi::InitIn = request.take()?;
        let is_extended = u64::from(offer.features) & feature::INIT_EXT != 0;
        let more: u32 = if is_extended { request.take()? } else { 0 };
        Ok(Self { offer, features: u64::from(more) << 32 | u64::from(offer.features) })
    }

    pub fn minor(&self) -> u32 {
        self.offer.minor
    }

    pub fn accept(&self, features: u64, max_transfer_bytes: usize, reply: &mut Reply) {
        reply.clear();
        reply.put(&abi::InitOut {
            major: abi::MAJOR,
            minor: abi::MINOR.min(self.offer.minor),
            max_readahead: self.offer.max_readahead,
            features: features as u32,
            more_features: (features >> 32) as u32,
            max_stack_depth: (features & feature::PASSTHROUGH != 0).into(),
            max_background: 256,
            congestion_threshold: 192,
            max_write: max_transfer_bytes as u32,
            time_granularity: 1,
            max_pages: (max_transfer_bytes / rustix::param::page_size()) as u16,
            ..abi::InitOut::default()
        });
    }
}
