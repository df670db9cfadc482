//! A kinetic tournament: of many scores that each grow at their own steady rate, which is highest now?
//!
//! Every match remembers its winner and the earliest time at which any result beneath it could change, so a
//! query replays only the matches that have expired.

use serde::{Deserialize, Serialize};

use super::{NO_SLOT, Slot, array_bytes, put};

/// A score of `rate × (now − start)`.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(in crate::policy) struct Line {
    pub(in crate::policy) start: u64,
    pub(in crate::policy) rate: f64,
}

impl Line {
    fn at(self, now: u64) -> f64 {
        self.rate * (now - self.start) as f64
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Match {
    winner: Slot,
    replay_at: u64,
}

const EMPTY: Match = Match { winner: NO_SLOT, replay_at: u64::MAX };

/// Match 1 is the final, match `n` is between the winners of `2n` and `2n + 1`, and the second half of
/// the array is the players.
#[derive(Default, Serialize, Deserialize)]
pub(in crate::policy) struct Tournament {
    lines: Vec<Line>,
    matches: Vec<Match>,
}

impl Tournament {
    pub(in crate::policy) fn set(&mut self, slot: Slot, line: Line) {
        put(&mut self.lines, slot, line);
        if slot as usize >= self.players() {
            self.widen((slot as usize + 1).next_power_of_two());
        }
        self.seat(slot, slot);
    }

    pub(in crate::policy) fn remove(&mut self, slot: Slot) {
        self.seat(slot, NO_SLOT);
    }

    pub(in crate::policy) fn score(&self, slot: Slot, now: u64) -> f64 {
        self.lines[slot as usize].at(now)
    }

    /// `now` never goes back.
    pub(in crate::policy) fn highest(&mut self, now: u64) -> Option<Slot> {
        (self.players() > 0).then(|| self.play(1, now).winner).filter(|&winner| winner != NO_SLOT)
    }

    pub(in crate::policy) fn memory_bytes(&self) -> usize {
        array_bytes(&self.lines) + array_bytes(&self.matches)
    }

    fn players(&self) -> usize {
        self.matches.len() / 2
    }

    /// Makes the present tree the leftmost part of a wider one, so that its results stand.
    fn widen(&mut self, players: usize) {
        let old = std::mem::replace(&mut self.matches, vec![EMPTY; 2 * players]);
        let mut width = 1;
        while width < old.len() {
            let start = width * 2 * players / old.len();
            self.matches[start..start + width].copy_from_slice(&old[width..2 * width]);
            width *= 2;
        }
        let mut above = 2 * players / old.len().max(2) / 2;
        while above > 0 {
            self.matches[above].replay_at = 0;
            above /= 2;
        }
    }

    fn seat(&mut self, slot: Slot, winner: Slot) {
        let mut index = self.players() + slot as usize;
        self.matches[index].winner = winner;
        while index > 1 {
            index /= 2;
            self.matches[index].replay_at = 0;
        }
    }

    fn play(&mut self, index: usize, now: u64) -> Match {
        if self.matches[index].replay_at > now {
            return self.matches[index];
        }
        let (left, right) = (self.play(2 * index, now), self.play(2 * index + 1, now));
        let (winner, upset_at) = self.decide(left.winner, right.winner, now);
        self.matches[index] = Match { winner, replay_at: upset_at.min(left.replay_at).min(right.replay_at) };
        self.matches[index]
    }

    /// The winner, and a time before which the loser cannot catch up.
    fn decide(&self, left: Slot, right: Slot, now: u64) -> (Slot, u64) {
        let (Some(&one), Some(&other)) = (self.lines.get(left as usize), self.lines.get(right as usize))
        else {
            return (left.min(right), u64::MAX);
        };
        let (winner, ahead, behind) =
            if one.at(now) >= other.at(now) { (left, one, other) } else { (right, other, one) };
        if behind.rate <= ahead.rate {
            return (winner, u64::MAX);
        }
        let wait = (ahead.at(now) - behind.at(now)) / (behind.rate - ahead.rate);
        (winner, now.saturating_add((wait as u64).max(1)))
    }
}
