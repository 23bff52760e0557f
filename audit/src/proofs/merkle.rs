//! The arithmetic of RFC 6962 trees: which subtrees make a root or a proof, and how to check one.

use std::ops::Range;

use ledger_domain::Digest;

pub fn leaf_hash(entry: &[u8]) -> Digest {
    Digest::sha256(&[&[0], entry])
}

pub(super) fn node_hash(left: &Digest, right: &Digest) -> Digest {
    Digest::sha256(&[&[1], &left.0, &right.0])
}

/// The root over complete subtrees, largest first.
pub(super) fn root_of(subtrees: impl DoubleEndedIterator<Item = Digest>) -> Digest {
    subtrees.rev().reduce(|right, left| node_hash(&left, &right)).unwrap_or_else(|| Digest::sha256(&[]))
}

/// The complete subtree over the leaves `index << level .. (index + 1) << level`.
#[derive(Clone, Copy)]
pub(crate) struct Subtree {
    pub level: u32,
    pub index: u64,
}

/// The complete subtrees that make up a node of the tree, largest first.
pub(super) fn subtrees(mut leaves: Range<u64>) -> impl Iterator<Item = Subtree> {
    std::iter::from_fn(move || {
        let level = (leaves.end - leaves.start).checked_ilog2()?;
        let subtree = Subtree { level, index: leaves.start >> level };
        leaves.start += 1 << level;
        Some(subtree)
    })
}

/// Where a node's left child ends: after the largest power of two that leaves a right child.
fn middle(node: &Range<u64>) -> u64 {
    node.start + (1 << (node.end - node.start - 1).ilog2())
}

/// Descends from the root towards `leaf` until `arrived` holds. Returns that node, and the siblings on the way,
/// lowest first.
fn descend(leaf: u64, size: u64, arrived: impl Fn(&Range<u64>) -> bool) -> (Range<u64>, Vec<Range<u64>>) {
    let (mut node, mut siblings) = (0..size, Vec::new());
    while !arrived(&node) {
        let (left, right) = (node.start..middle(&node), middle(&node)..node.end);
        let (next, sibling) = if leaf < left.end { (left, right) } else { (right, left) };
        siblings.push(sibling);
        node = next;
    }
    siblings.reverse();
    (node, siblings)
}

/// The nodes whose hashes prove a leaf. Needs `position < size`.
pub(super) fn inclusion_path(position: u64, size: u64) -> Vec<Range<u64>> {
    descend(position, size, |node| node.end - node.start == 1).1
}

/// The nodes whose hashes prove that one tree extends another. Needs `old <= new`.
pub(super) fn consistency_path(old: u64, new: u64) -> Vec<Range<u64>> {
    let Some(last_old_leaf) = old.checked_sub(1) else { return Vec::new() };
    let (node, mut path) = descend(last_old_leaf, new, |node| node.end == old);
    // A node that starts at 0 is the old root, which the verifier has.
    if node.start > 0 {
        path.insert(0, node);
    }
    path
}

/// A tree's size and root.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Head {
    pub size: u64,
    pub root: Digest,
}

impl Head {
    /// Whether `proof` leads from the leaf at `position` to this root.
    pub fn includes(self, position: u64, leaf: Digest, proof: &[Digest]) -> bool {
        if position >= self.size {
            return false;
        }
        let path = inclusion_path(position, self.size);
        let root = path.iter().zip(proof).fold(leaf, |below, (sibling, hash)| {
            if sibling.start > position { node_hash(&below, hash) } else { node_hash(hash, &below) }
        });
        path.len() == proof.len() && root == self.root
    }

    /// Whether `proof` shows that this tree begins with the leaves of `old`.
    pub(super) fn extends(self, old: Self, proof: &[Digest]) -> bool {
        if old.size == 0 || old.size > self.size {
            return old.size == 0 && old.root == root_of([].into_iter());
        }
        let path = consistency_path(old.size, self.size);
        let (mut old_root, mut new_root) = (old.root, old.root);
        for (step, (node, hash)) in path.iter().zip(proof).enumerate() {
            if node.start >= old.size {
                new_root = node_hash(&new_root, hash);
            } else if step == 0 {
                (old_root, new_root) = (*hash, *hash);
            } else {
                (old_root, new_root) = (node_hash(hash, &old_root), node_hash(hash, &new_root));
            }
        }
        path.len() == proof.len() && old_root == old.root && new_root == self.root
    }
}

/// The right edge of a growing tree: enough to add leaves and to give the root, in O(log n) memory.
#[derive(Clone, Default)]
pub struct Frontier {
    size: u64,
    subtrees: Vec<Digest>,
}

impl Frontier {
    /// `subtrees` are the hashes of [`subtrees`] of `0..size`.
    pub(super) fn new(size: u64, subtrees: Vec<Digest>) -> Self {
        Self { size, subtrees }
    }

    pub fn push(&mut self, leaf: Digest) {
        self.push_and_report(leaf, |_, _| {});
    }

    /// Adds a leaf, and reports each subtree that it completes, the leaf itself first.
    pub(crate) fn push_and_report(&mut self, leaf: Digest, mut report: impl FnMut(Subtree, Digest)) {
        let (mut subtree, mut hash) = (Subtree { level: 0, index: self.size }, leaf);
        report(subtree, hash);
        while subtree.index % 2 == 1
            && let Some(left) = self.subtrees.pop()
        {
            (subtree, hash) =
                (Subtree { level: subtree.level + 1, index: subtree.index / 2 }, node_hash(&left, &hash));
            report(subtree, hash);
        }
        self.subtrees.push(hash);
        self.size += 1;
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn head(&self) -> Head {
        Head { size: self.size, root: root_of(self.subtrees.iter().copied()) }
    }
}
