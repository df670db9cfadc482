//! An LRU stack that can be entered at any height and searched by size, in O(log n): a treap in stack order.
//!
//! Invariants: an in-order walk runs from the bottom of the stack to the top; a parent's `rank` is at least
//! its children's; `count` and `largest_bytes` describe a node's whole subtree.

use serde::{Deserialize, Serialize};

use super::{NO_SLOT, Slot, array_bytes, put, scramble};

const BELOW: usize = 0;
const ABOVE: usize = 1;

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Node {
    parent: Slot,
    children: [Slot; 2],
    count: u32,
    size_bytes: u64,
    largest_bytes: u64,
    rank: u32,
}

#[derive(Serialize, Deserialize)]
pub(in crate::policy) struct Stack {
    nodes: Vec<Node>,
    root: Slot,
    insertions: u64,
}

impl Default for Stack {
    fn default() -> Self {
        Self { nodes: Vec::new(), root: NO_SLOT, insertions: 0 }
    }
}

impl Stack {
    pub(in crate::policy) fn len(&self) -> u32 {
        self.count(self.root)
    }

    /// Puts `slot` in with `height` others below it.
    pub(in crate::policy) fn insert(&mut self, slot: Slot, size_bytes: u64, height: u32) {
        self.insertions += 1;
        let rank = scramble(self.insertions) as u32;
        let (parent, children) = (NO_SLOT, [NO_SLOT; 2]);
        put(
            &mut self.nodes,
            slot,
            Node { parent, children, count: 1, size_bytes, largest_bytes: size_bytes, rank },
        );
        let (below, above) = self.split(self.root, height);
        let lower = self.join(below, slot);
        self.root = self.join(lower, above);
        self.nodes[self.root as usize].parent = NO_SLOT;
    }

    pub(in crate::policy) fn remove(&mut self, slot: Slot) {
        let Node { mut parent, children: [below, above], .. } = self.nodes[slot as usize];
        let mut replacement = self.join(below, above);
        let mut replaced = slot;
        while let Some(node) = self.node(parent) {
            let (side, next) = (usize::from(node.children[ABOVE] == replaced), node.parent);
            self.attach(parent, side, replacement);
            (replaced, replacement, parent) = (parent, parent, next);
        }
        self.root = replacement;
        if let Some(root) = self.nodes.get_mut(replacement as usize) {
            root.parent = NO_SLOT;
        }
    }

    /// Moves `slot` so that `height` others are below it.
    pub(in crate::policy) fn lift(&mut self, slot: Slot, height: u32) {
        self.remove(slot);
        self.insert(slot, self.nodes[slot as usize].size_bytes, height);
    }

    /// How many are below `slot`.
    pub(in crate::policy) fn height(&self, mut slot: Slot) -> u32 {
        let mut height = self.count(self.nodes[slot as usize].children[BELOW]);
        while let parent = self.nodes[slot as usize].parent
            && let Some(node) = self.node(parent)
        {
            if node.children[ABOVE] == slot {
                height += self.count(node.children[BELOW]) + 1;
            }
            slot = parent;
        }
        height
    }

    /// Removes the lowest of those that have at least `size_bytes`.
    pub(in crate::policy) fn pop_at_least(&mut self, size_bytes: u64) -> Option<Slot> {
        let has_one = |slot| self.node(slot).is_some_and(|node| node.largest_bytes >= size_bytes);
        let mut slot = Some(self.root).filter(|&root| has_one(root))?;
        loop {
            let node = &self.nodes[slot as usize];
            slot = match node.children {
                [below, _] if has_one(below) => below,
                _ if node.size_bytes >= size_bytes => break,
                [_, above] => above,
            };
        }
        self.remove(slot);
        Some(slot)
    }

    pub(in crate::policy) fn standing(&self, slot: Slot) -> f32 {
        self.height(slot) as f32 / self.len() as f32
    }

    pub(in crate::policy) fn memory_bytes(&self) -> usize {
        array_bytes(&self.nodes)
    }

    fn node(&self, slot: Slot) -> Option<&Node> {
        self.nodes.get(slot as usize)
    }

    fn count(&self, slot: Slot) -> u32 {
        self.node(slot).map_or(0, |node| node.count)
    }

    fn attach(&mut self, parent: Slot, side: usize, child: Slot) {
        if let Some(node) = self.nodes.get_mut(child as usize) {
            node.parent = parent;
        }
        let mut node = self.nodes[parent as usize];
        node.children[side] = child;
        (node.count, node.largest_bytes) = (1, node.size_bytes);
        for child in node.children.into_iter().filter_map(|child| self.node(child)) {
            node.count += child.count;
            node.largest_bytes = node.largest_bytes.max(child.largest_bytes);
        }
        self.nodes[parent as usize] = node;
    }

    /// Cuts a subtree into its lowest `height` nodes and the rest.
    fn split(&mut self, tree: Slot, height: u32) -> (Slot, Slot) {
        let Some(&Node { children: [below, above], .. }) = self.node(tree) else { return (NO_SLOT, NO_SLOT) };
        if height <= self.count(below) {
            let (lower, upper) = self.split(below, height);
            self.attach(tree, BELOW, upper);
            (lower, tree)
        } else {
            let (lower, upper) = self.split(above, height - self.count(below) - 1);
            self.attach(tree, ABOVE, lower);
            (tree, upper)
        }
    }

    fn join(&mut self, lower: Slot, upper: Slot) -> Slot {
        match (self.node(lower).copied(), self.node(upper).copied()) {
            (None, _) => upper,
            (_, None) => lower,
            (Some(low), Some(up)) if low.rank > up.rank => {
                let joined = self.join(low.children[ABOVE], upper);
                self.attach(lower, ABOVE, joined);
                lower
            }
            (_, Some(up)) => {
                let joined = self.join(lower, up.children[BELOW]);
                self.attach(upper, BELOW, joined);
                upper
            }
        }
    }
}
