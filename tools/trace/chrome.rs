//! A timeline in Chrome's trace event format. Each transaction is a slice, on a track that is free for its life.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};

use libtx::text::show_path;
use libtx::{Error, Result};
use serde_json::{Value, json};

use super::story::{Story, micros_between, name_of};
use crate::support::json;

pub struct Timeline {
    file: BufWriter<File>,
    doing: String,
    /// When the last slice of each track ends.
    tracks: Vec<SystemTime>,
}

impl Timeline {
    pub fn create(path: &Path) -> Result<Self> {
        let doing = format!("cannot write to {}", show_path(path));
        let file = BufWriter::new(File::create(path).map_err(Error::io(&doing))?);
        let mut timeline = Self { file, doing, tracks: Vec::new() };
        let name =
            json!({"ph": "M", "name": "process_name", "pid": 1, "args": {"name": "transactions"}});
        timeline.write(&format!("[{}", json::render(&name))).map(|()| timeline)
    }

    pub fn add(&mut self, stories: &[Story]) -> Result<()> {
        let events = Vec::from_iter(stories.iter().flat_map(|story| self.events_of(story)));
        self.write(&String::from_iter(
            events.iter().map(|event| format!(",{}", json::render(event))),
        ))
    }

    /// Perfetto also opens a file that lacks this, as after `kill -9`.
    pub fn close(mut self) -> Result<()> {
        self.write("]\n")?;
        match self.file.get_ref().sync_all() {
            // It is a pipe, or the like.
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => Ok(()),
            synced => synced.map_err(Error::io(self.doing)),
        }
    }

    fn write(&mut self, text: &str) -> Result<()> {
        let written = self.file.write_all(text.as_bytes()).and_then(|()| self.file.flush());
        written.map_err(Error::io(&self.doing))
    }

    fn events_of(&mut self, story: &Story) -> Vec<Value> {
        let ended = story.ended.unwrap_or(story.began);
        let track = self.tracks.iter().position(|end| *end < story.began).unwrap_or_else(|| {
            self.tracks.push(ended);
            self.tracks.len() - 1
        });
        self.tracks[track] = ended;
        // Slices of a track must nest.
        let stamp = |time: SystemTime| micros_between(UNIX_EPOCH, time.min(ended).max(story.began));
        let slice = |name: &str, from, to| {
            let (start, length) = (stamp(from), stamp(to).saturating_sub(stamp(from)));
            json!({"ph": "X", "name": name, "pid": 1, "tid": track + 1, "ts": start, "dur": length})
        };
        let mark = |name: String, time| json!({"ph": "i", "s": "t", "name": name, "pid": 1, "tid": track + 1, "ts": stamp(time)});
        let mut events = vec![slice(&story.program, story.began, ended)];
        events[0]["args"] = story.to_json();
        let decided = story.decided.unwrap_or(ended);
        events.extend(story.committing.map(|time| slice("deciding", time, decided)));
        events.extend(story.decided.map(|time| slice("finishing", time, ended)));
        let mut free = story.committing.unwrap_or(story.began);
        for (service, asked, done) in &story.forces {
            let (name, from) = (format!("force for {service}"), free.max(*asked));
            free = if from < decided { decided.min(*done) } else { *done };
            events.push(if from < free { slice(&name, from, free) } else { mark(name, *done) });
            free = free.max(from);
        }
        for (service, (vote, time)) in
            story.participants.iter().filter_map(|(it, vote)| Some((it, vote.as_ref()?)))
        {
            events.push(mark(format!("{service} votes {}", name_of(vote)), *time));
        }
        events
    }
}
