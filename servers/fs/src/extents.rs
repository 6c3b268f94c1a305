//! Sets of byte ranges.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::changes::Map;

/// Ranges that neither overlap nor touch, as their ends by their starts.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extents(Map<u64, u64>);

impl Extents {
    pub fn insert(&mut self, Range { mut start, mut end }: Range<u64>) {
        if start >= end {
            return;
        }
        while let Some((&first, &last)) = self.0.last_up_to(&end)
            && last >= start
        {
            self.0.remove(&first);
            (start, end) = (start.min(first), end.max(last));
        }
        self.0.insert(start, end);
    }

    /// Drops all from `end` on.
    pub fn truncate(&mut self, end: u64) {
        while let Some((&first, &last)) = self.0.last_up_to(&u64::MAX)
            && last > end
        {
            self.0.remove(&first);
            self.insert(first..end);
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = Range<u64>> {
        self.0.iter().map(|(&start, &end)| start..end)
    }

    /// Whether a set that was stored keeps the rule above.
    pub fn is_sound(&self) -> bool {
        self.iter().flat_map(|range| [range.start, range.end]).is_sorted_by(|one, next| one < next)
    }

    /// How many bytes are in the set.
    pub fn total(&self) -> u64 {
        self.iter().map(|range| range.end - range.start).sum()
    }

    /// The parts of `range` that are in the set.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let before = self.0.last_up_to(&range.start);
        let first = before.map_or(range.start, |(&start, _)| start);
        let clip = move |(&start, &end): (&u64, &u64)| start.max(range.start)..end.min(range.end);
        let near = self.0.iter_from(&first).take_while(move |(start, _)| **start < range.end);
        near.map(clip).filter(|part| !part.is_empty())
    }

    /// The parts of `range` that are not in the set.
    pub fn gaps(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let mut next = range.start;
        let parts = self.within(range.clone()).chain(std::iter::once(range.end..range.end));
        let gap_before = move |part: Range<u64>| std::mem::replace(&mut next, part.end)..part.start;
        parts.map(gap_before).filter(|gap| !gap.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn agrees_with_a_set_of_bytes(
            ranges in prop::collection::vec((0..60u64, 0..12u64), 0..12),
            (cut, start, length) in (0..80u64, 0..70u64, 0..40u64),
        ) {
            let (mut extents, mut bytes) = (Extents::default(), BTreeSet::new());
            for (start, length) in ranges {
                extents.insert(start..start + length);
                bytes.extend(start..start + length);
            }
            extents.truncate(cut);
            bytes.retain(|&byte| byte < cut);
            let window = start..start + length;
            let (inside, outside): (Vec<u64>, Vec<u64>) =
                window.clone().partition(|byte| bytes.contains(byte));
            prop_assert_eq!(extents.within(window.clone()).flatten().collect::<Vec<_>>(), inside);
            prop_assert_eq!(extents.gaps(window).flatten().collect::<Vec<_>>(), outside);
            let runs = bytes.iter().filter(|&&byte| !bytes.contains(&(byte + 1))).count();
            prop_assert_eq!(extents.iter().count(), runs);
        }
    }
}
