//! What messages cost while the broker answers for them, and how much of that is allowed.

use std::ops::{Add, AddAssign, Sub, SubAssign};

use libtx::wire::{MAX_FRAME_BYTES, MAX_IN_FLIGHT};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Load {
    pub messages: usize,
    pub bytes: usize,
    pub descriptors: usize,
}

impl Load {
    /// One connection's unanswered requests.
    pub const MAX_ASKED: Self = Self {
        messages: MAX_IN_FLIGHT,
        bytes: MAX_IN_FLIGHT * MAX_FRAME_BYTES,
        descriptors: 2 * MAX_IN_FLIGHT,
    };

    /// One client process's, on all the connections that it has or had.
    pub const MAX_ASKED_BY_PROCESS: Self = Self::MAX_ASKED.times(2);

    /// One service's unanswered requests, past which only [modest](Self::MODEST) clients may add more.
    pub const CROWDED: Self = Self {
        messages: 16 * Self::MAX_ASKED.messages,
        bytes: 4 * Self::MAX_ASKED.bytes,
        descriptors: 4 * Self::MAX_ASKED.descriptors,
    };

    /// As much as a process that only runs a transaction ever has unanswered.
    pub const MODEST: Self = Self { messages: 4, bytes: MAX_FRAME_BYTES, descriptors: 8 };

    /// One service's unanswered requests, from all clients, living or not.
    pub const MAX_OWED: Self = Self::CROWDED.times(2);

    /// The replies that one process has not read. There is room for those to all that it may
    /// ask at once, and for some refusals.
    pub const MAX_UNREAD: Self = Self { messages: 4 * MAX_IN_FLIGHT, ..Self::MAX_ASKED_BY_PROCESS };

    const fn times(self, factor: usize) -> Self {
        let Self { messages, bytes, descriptors } = self;
        Self {
            messages: factor * messages,
            bytes: factor * bytes,
            descriptors: factor * descriptors,
        }
    }

    pub fn of_message(bytes: usize, descriptors: usize) -> Self {
        Self { messages: 1, bytes, descriptors }
    }

    pub fn within(self, limit: Self) -> bool {
        self.messages <= limit.messages
            && self.bytes <= limit.bytes
            && self.descriptors <= limit.descriptors
    }
}

impl Add for Load {
    type Output = Self;

    fn add(mut self, other: Self) -> Self {
        self += other;
        self
    }
}

impl Sub for Load {
    type Output = Self;

    fn sub(mut self, other: Self) -> Self {
        self -= other;
        self
    }
}

impl AddAssign for Load {
    fn add_assign(&mut self, other: Self) {
        self.messages += other.messages;
        self.bytes += other.bytes;
        self.descriptors += other.descriptors;
    }
}

impl SubAssign for Load {
    fn sub_assign(&mut self, other: Self) {
        self.messages -= other.messages;
        self.bytes -= other.bytes;
        self.descriptors -= other.descriptors;
    }
}
