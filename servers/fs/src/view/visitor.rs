//! A view whose programs are on a peer: what they are shown, and how the view is *parked* while they
//! leave it alone. A parked view is plain data, which holds no lock and can be kept anywhere.

use serde::{Deserialize, Serialize};

use super::base::mark;
use super::{Live, Stale, View, access};
use crate::changes::{ChangeSet, NodeId, Place, Watch};
use crate::format;

const MAX_PARKED_PATHS: usize = 30_000;

#[derive(Clone, Copy)]
pub struct Visitor {
    /// The owner and group that it is shown for all that this account may change. `None` between root
    /// and root, who share their numbers.
    pub shown_ids: Option<(u32, u32)>,
    /// It may run commands here, so it gains nothing by files that have privileges.
    pub is_trusted: bool,
}

#[derive(Serialize, Deserialize)]
struct Parked {
    changes: ChangeSet,
    nodes: Vec<ParkedNode>,
    entries: Vec<(Place, Watch)>,
}

#[derive(Serialize, Deserialize)]
struct ParkedNode {
    id: NodeId,
    device: u64,
    is_newest: bool,
    watch: Watch,
    anchored: bool,
    frozen: bool,
    rights: access::Rights,
    lookups: u64,
    entries: u32,
}

impl View {
    /// Says whether it is the first.
    pub fn receive(&mut self, visitor: Visitor) -> bool {
        let is_first = self.visitor.is_none();
        self.visitor.get_or_insert(visitor);
        is_first
    }

    pub fn visitor(&self) -> Option<Visitor> {
        self.visitor
    }

    /// Whether a kernel may name it in a request.
    pub fn is_given(&self, node: NodeId) -> bool {
        self.changes.get(node).is_some() && self.is(node, |live| live.lookups > 0)
    }

    /// Whether a kernel may have forgotten it: it is given, and nothing that is open needs it.
    pub fn may_be_forgotten(&self, node: NodeId) -> bool {
        self.is_given(node)
            && self.is(node, |live| live.opens == 0)
            && !self.pending.contains(&node)
            && !self.locking_handles.values().any(|&locked| locked == node)
    }

    /// `None` unless it has only been read, and nothing is open.
    pub fn park(&self) -> Option<Vec<u8>> {
        let is_plain = self.parent.is_none() && !self.follows && !self.is_serializable();
        let is_clean = self.changes.paths() <= MAX_PARKED_PATHS
            && self.changes.nodes().all(|(_, node)| !node.is_new() && !node.is_edited())
            && self.changes.entries().all(|(.., entry)| !entry.watch.held)
            && self.live.values().all(|live| !live.watch.held && !live.placed)
            && !self.shared.advisory.is_used_by(self.family);
        if !is_plain || !is_clean || self.open_files > 0 || self.listings.any_open() {
            return None;
        }
        let unknown = Live::default();
        let nodes = self.changes.nodes().map(|(id, node)| {
            let &Live { watch, anchored, frozen, rights, lookups, entries, .. } =
                self.live.get(&id).unwrap_or(&unknown);
            let (device, is_newest) = (node.device, self.known.get(&mark(node)) == Some(&id));
            ParkedNode { id, device, is_newest, watch, anchored, frozen, rights, lookups, entries }
        });
        let entries = self.changes.entries().map(|(id, name, it)| (Place::new(id, name), it.watch));
        let (changes, nodes, entries) = (self.changes.clone(), nodes.collect(), entries.collect());
        Some(format::encode(&Parked { changes, nodes, entries }))
    }

    /// All that the kernel could go on using without a request.
    pub fn give_up_caches(&mut self) -> Vec<Stale> {
        let mut stale = self.stop_watching();
        let given = self.live.iter().filter(|(_, live)| live.lookups > 0);
        stale.extend(given.map(|(&id, _)| Stale::Node(id)));
        stale
    }

    /// Makes a new view the one that this server has [parked](Self::park). `None` if its volumes are no
    /// longer the same.
    pub fn unpark(&mut self, parked: &[u8]) -> Option<()> {
        let Parked { mut changes, nodes, entries } = format::decode(parked).ok()?;
        nodes.iter().for_each(|node| changes[node.id].device = node.device);
        let roots = |changes: &ChangeSet| {
            let roots = changes.volumes.iter().map(|root| &changes[root.node]);
            Vec::from_iter(roots.map(|root| (root.device, root.identity())))
        };
        (roots(&changes) == roots(&self.changes)).then_some(())?;
        entries.iter().for_each(|(place, watch)| changes.entry_at(place).watch = *watch);
        changes.count_paths();
        (self.changes, self.live, self.known) = (changes, <_>::default(), <_>::default());
        for ParkedNode {
            id, is_newest, watch, anchored, frozen, rights, lookups, entries, ..
        } in nodes
        {
            *self.live(id) =
                Live { watch, anchored, frozen, rights, lookups, entries, ..Live::default() };
            self.known.extend(is_newest.then(|| (mark(&self.changes[id]), id)));
        }
        Some(())
    }
}
