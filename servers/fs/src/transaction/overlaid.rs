//! A transaction whose command runs on an overlay.

use std::path::Path;
use std::sync::Arc;

use libtx::Failure;
use libtx::services::fs::{Attachment, Fate, Layers, Side};

use super::{Record, Stage, Transaction};
use crate::commit::{Refused, kept};
use crate::disk::Handle;
use crate::history::Intent;
use crate::overlay::Overlay;
use crate::view;
use crate::volume::Volume;

impl Transaction {
    pub fn overlay(
        &mut self,
        volumes: Arc<[Volume]>,
        wanted: Attachment,
    ) -> Result<Layers, Failure> {
        let is_mapped = wanted.mapped_ids.is_some();
        let (overlay, layers) = Overlay::create(self.work.tid, &self.shared, volumes, is_mapped)?;
        self.stage = Stage::Overlaid { overlay: overlay.into(), wanted };
        Ok(layers)
    }

    /// `None` unless it runs on an overlay.
    #[expect(clippy::type_complexity, reason = "each layer has its own failure")]
    pub fn inspect(
        &mut self,
        path: &Path,
        side: Side,
    ) -> Result<Option<view::Result<Option<(u32, Handle)>>>, Failure> {
        let Stage::Overlaid { overlay, .. } = &mut self.stage else { return Ok(None) };
        overlay.inspect(path, side).map(Some)
    }

    pub(super) fn prepare_overlaid(
        &mut self,
        overlay: &Overlay,
        wanted: Attachment,
    ) -> Result<(), Failure> {
        let state = self.shared.state.clone();
        let in_state = |errno| state.failure("stage the overlay's files in", errno);
        let mut harvest =
            self.lock(&overlay.reach(), wanted.lock_wait, || overlay.read(), |it| &it.changes)?;
        if harvest.changes.is_empty() && wanted.fate == Fate::Apply {
            return Ok(());
        }
        let work = self.work.directory().map_err(in_state)?;
        if let Fate::StayOpen { name } = wanted.fate {
            harvest.stage_blank(overlay, &work).map_err(in_state)?;
            return self.prepare_open(harvest.changes, &wanted.label, name);
        }
        let mut intent = Intent::new(wanted.label.clone(), wanted.undoable);
        intent.built = harvest.stage(overlay, &work).map_err(in_state)?;
        match self.prepare_plan(&harvest.changes, &intent) {
            Ok((plan, ballast)) => {
                drop(harvest);
                self.log(Record::Apply { plan, rest: None }, ballast)
            }
            Err(Refused::Failed(failure)) => Err(failure),
            Err(Refused::Clashes(clashes)) => Err(match harvest.take_trees_apart(overlay, &work) {
                Ok(()) => {
                    kept::keep(&mut self.work, harvest.changes, &wanted.label, &clashes, false)
                }
                Err(errno) => kept::not_kept(&clashes, &in_state(errno)),
            }),
        }
    }
}
