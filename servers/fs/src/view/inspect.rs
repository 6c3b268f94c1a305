//! Looking at a path in a view from outside it, for review.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use libtx::services::fs::Inspected;

use super::{Result, View};
use crate::changes::NodeId;
use crate::disk::{Errno, Handle, Kind};

impl View {
    /// The mode of what is at the absolute `path`, and an unnamed file with its contents.
    pub fn inspect(&mut self, path: &Path) -> Result<Option<(u32, Handle)>> {
        let Some(id) = self.walk(path)? else { return Ok(None) };
        let copy = self.shared.state.work.create_unnamed_file()?;
        let attributes = self.changes[id].attributes;
        match attributes.kind() {
            Kind::File if attributes.size > Inspected::MAX_BYTES => {
                copy.set_size(attributes.size)?
            }
            Kind::File => {
                let version = self.version(id)?.ok_or(Errno::STALE)?;
                if !version.copy_to(&copy, 0..attributes.size)? {
                    return Err(Errno::STALE.into());
                }
                copy.set_size(attributes.size)?;
            }
            Kind::Symlink => copy.write_at(&self.link_target(id)?, 0)?,
            Kind::Directory => {
                let listing = self.list(id)?;
                let names = listing.iter().flat_map(|entry| entry.name.iter().chain(&[0]));
                copy.write_at(&names.copied().collect::<Vec<u8>>(), 0)?;
            }
            Kind::Special => {}
        }
        Ok(Some((attributes.mode, copy)))
    }

    pub fn walk(&mut self, path: &Path) -> Result<Option<NodeId>> {
        let holds = self
            .changes
            .volumes
            .iter()
            .filter_map(|root| Some((root.node, path.strip_prefix(&root.path).ok()?)));
        let Some((mut node, rest)) = holds.min_by_key(|(_, rest)| rest.as_os_str().len()) else {
            return Ok(None);
        };
        for name in rest {
            if self.changes[node].kind() != Kind::Directory || name == ".." {
                return Ok(None);
            }
            let Some(next) = self.resolve(node, name.as_bytes())? else { return Ok(None) };
            node = next;
        }
        Ok(Some(node))
    }
}
