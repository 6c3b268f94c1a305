//! The compensations that are owed, as the verbs show and settle them.

use libtx::services::compensator::{self, Compensator, Debt, Standing};
use libtx::{Node, Result, Tid};

use super::exit;
use super::output::say;
use super::target::Reference;

pub fn list(node: &Node) -> Result<Vec<Debt>> {
    compensator::ask(node, |compensator| compensator.list())
}

pub fn find(node: &Node, reference: &Reference) -> Result<Option<Tid>> {
    let children = list(node)?.into_iter().map(|debt| debt.child);
    Ok(children.into_iter().find(|child| *reference == Reference::Number(child.number())))
}

/// Waits for those that the end of `tid` has made due, and tells of any that is left.
pub fn await_after(node: &Node, tid: Tid) {
    // If the node has gone, so has been said.
    report(&compensator::await_after(node, tid).unwrap_or_default());
}

/// Runs those again that have failed, or just that of `child`. Returns an exit code.
pub fn retry(node: &Node, child: Option<Tid>) -> Result<u8> {
    compensator::ask(node, |compensator| compensator.retry(child))?;
    let mut left = compensator::ask(node, |compensator| compensator.settle(None))?;
    left.retain(|debt| child.is_none_or(|child| child == debt.child));
    report(&left);
    Ok(if left.is_empty() { 0 } else { exit::UNFINISHED })
}

/// Drops one, and waits for those that it has held up.
pub fn forgive(node: &Node, child: Tid) -> Result<u8> {
    compensator::ask(node, |compensator| compensator.discharge(child))?;
    compensator::ask(node, |compensator| compensator.settle(None)).map(|_| 0)
}

pub fn reason(debt: &Debt) -> Option<String> {
    match &debt.standing {
        Standing::Due => None,
        Standing::Delayed(reason) | Standing::Failed(reason) => Some(reason.clone()),
        Standing::Behind(newer) => Some(format!("it waits for that of transaction {newer}")),
    }
}

fn report(debts: &[Debt]) {
    for debt @ Debt { child, command, standing, .. } in debts {
        let remedy = match standing {
            Standing::Failed(_) => {
                format!("`txn commit {child}` runs it again, and `txn abort {child}` drops it")
            }
            Standing::Delayed(_) => "it will be run again".into(),
            Standing::Due | Standing::Behind(_) => String::new(),
        };
        let reason = reason(debt).unwrap_or_default();
        say(&format!("transaction {child} is not compensated by `{command}`: {reason}\n{remedy}"));
    }
}
