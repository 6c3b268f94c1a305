//! Ending the branches that peers have on this node: on their orders, or by themselves. What has prepared
//! belongs to the transaction manager, and to [`doubts`](crate::doubts).

use std::sync::Arc;
use std::sync::atomic::Ordering;

use libtx::services::tm::{self, Superior};
use libtx::{Failure, Outcome, Tid, Transaction, Vote, pause};

use crate::Manager;
use crate::branches::{Branch, lost};
use crate::link::{Link, LinkId};
use crate::message::{Message, Offer, Order, Report};

/// A superior has at most one order under way for a branch, apart from repeated ones.
const MAX_JOBS: usize = 4096;

impl Manager {
    pub(crate) fn take_order(
        self: &Arc<Self>,
        link: &Arc<Link>,
        id: Tid,
        order: Order,
    ) -> Result<(), String> {
        let job = move |manager: &Arc<Self>, link: &Arc<Link>| {
            let report = match order {
                Order::Promote => Report::Promoted(manager.promote_branch(link, id)),
                Order::Prepare(offer) => manager.prepare_branch(link, id, offer),
                Order::Commit => {
                    manager.before_committing();
                    Report::Finished(manager.learn(&link.peer.to_string(), id, true))
                }
                Order::Abort => Report::Finished(match manager.branches.remove(link, id) {
                    Some(Branch { transaction, parent, .. }) => {
                        drop(transaction);
                        manager.branches.prune(link, parent);
                        Ok(())
                    }
                    None => manager.learn(&link.peer.to_string(), id, false),
                }),
            };
            manager.before_replying();
            manager.report_to(link, id, report);
        };
        self.work_for(link, MAX_JOBS, job)
            .map_err(|failure| format!("cannot be served ({failure})"))
    }

    pub(crate) fn report_to(&self, link: &Link, branch: Tid, report: Report) {
        self.counters.commit_messages_sent.fetch_add(1, Ordering::Relaxed);
        link.send(&Message::Report { branch, report });
    }

    fn promote_branch(&self, link: &Link, id: Tid) -> Result<Tid, Failure> {
        let take = |branch: &mut Branch| Some((branch.parent?, branch.transaction.take()?));
        let (parent, transaction) = self.branches.with(link, id, take)?.ok_or_else(lost)?;
        let promoted = match transaction.commit().map_err(Failure::from) {
            Ok(Outcome::Committed) => {
                self.branches.with(link, parent, |heir| heir.is_known = true).map(|()| parent)
            }
            Ok(Outcome::Aborted(None)) => Err(lost()),
            Ok(Outcome::Aborted(Some(failure)) | Outcome::Unfinished(failure)) | Err(failure) => {
                Err(failure)
            }
        };
        self.branches.remove(link, id);
        self.branches.prune(link, Some(parent));
        promoted
    }

    fn prepare_branch(self: &Arc<Self>, link: &Link, id: Tid, offer: Option<Offer>) -> Report {
        let top = self.branches.remove(link, id).filter(|branch| branch.parent.is_none());
        let Some(transaction) = top.and_then(|branch| branch.transaction) else {
            return Report::Voted(Vote::Abort(lost()));
        };
        let ballot = match self.take_offer(id, offer) {
            Ok(ballot) => ballot,
            Err(failure) => return Report::Voted(Vote::Abort(failure)),
        };
        self.before_committing();
        let superior = Superior { name: link.name(), key: link.peer.to_string(), ballot };
        let vote = transaction.prepare(superior);
        offer.inspect(|_| self.doubts.be_patient(id, link.id));
        let is_bound = self.end_offer(id);
        // After an error too, it may have prepared.
        self.doubts.suspect();
        self.network.rouse();
        pause::point("cm-prepared");
        match vote {
            Ok(Vote::Recoverable) if is_bound => Report::Bound,
            vote => Report::Voted(vote.unwrap_or_else(|error| Vote::Abort(error.into()))),
        }
    }

    /// Any node may abort its branch by itself. This tells the superior, which would otherwise learn of
    /// it only from the vote.
    pub(crate) fn report_dead_branches(&self) {
        let mut dead = Vec::new();
        let mut table = self.branches.table.lock();
        for (&id, branch) in table.iter() {
            dead.extend(
                branch.transaction.as_ref().and_then(Transaction::aborted).map(|why| (id, why)),
            );
        }
        let dead = Vec::from_iter(
            dead.into_iter().filter_map(|(id, why)| Some((id, table.remove(&id)?, why))),
        );
        dead.iter()
            .filter(|(_, branch, _)| branch.is_relied_on())
            .for_each(|it| self.note_loss(it.0));
        drop(table);
        for (id, branch, failure) in dead {
            let Some(link) = self.network.link(branch.link) else { continue };
            if branch.is_known {
                self.report_to(&link, id, Report::Died(failure));
            }
            self.branches.prune(&link, branch.parent);
        }
    }

    pub(crate) fn abort_branches_of(&self, link: LinkId) {
        let mut table = self.branches.table.lock();
        let lost = Vec::from_iter(table.extract_if(|_, branch| branch.link == link));
        lost.iter()
            .filter(|(_, branch)| branch.is_relied_on())
            .for_each(|(id, _)| self.note_loss(*id));
        drop(table);
        drop(lost);
    }

    /// Their superiors hear of it as of any other abort.
    pub(crate) fn abort_all_branches(&self) {
        for id in self.branches.ids() {
            let why = Failure::fault("peers may now do less here than when this began");
            // If the manager is out of reach, it has aborted anyway.
            tm::abort(&self.connection, id, Some(why)).ok();
        }
    }
}
