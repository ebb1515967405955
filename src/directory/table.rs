//! A hash table whose copies share all that they have in common, so that a new snapshot costs only what it changes.
//!
//! It is a shallow tree of ordinary hash tables. A few bits of an ID's hash choose the child at each level, and a
//! change copies one leaf and the branches above it. Two million entries need two levels of branches.

use std::hash::BuildHasher;
use std::sync::Arc;

use hashbrown::{DefaultHashBuilder, HashTable, hash_table};

use super::Id;

const BITS_PER_LEVEL: u32 = 6;
const CHILDREN: usize = 1 << BITS_PER_LEVEL;
/// A leaf splits rather than grow past this, which bounds what one change copies.
const MAX_LEAF: usize = 768;
/// The bits of a hash that branches use. A leaf's own table uses those below and above them.
const BRANCH_BITS: std::ops::Range<u32> = 16..52;

type TableLeaf<V> = HashTable<(Id, V)>;

#[derive(Clone, Debug)]
enum TableNode<V> {
    Leaf(Arc<TableLeaf<V>>),
    Branch(Arc<[TableNode<V>; CHILDREN]>),
}

#[derive(Clone, Debug)]
pub struct SharedTable<V> {
    root: TableNode<V>,
    hasher: DefaultHashBuilder,
    len: usize,
}

impl<V> Default for SharedTable<V> {
    fn default() -> SharedTable<V> {
        SharedTable { root: TableNode::Leaf(Arc::default()), hasher: DefaultHashBuilder::default(), len: 0 }
    }
}

fn child_index(hash: u64, shift: u32) -> usize {
    (hash >> shift) as usize % CHILDREN
}

fn has_key<V>(key: &[u8]) -> impl Fn(&(Id, V)) -> bool {
    move |(id, _)| id.as_bytes() == key
}

impl<V: Clone> SharedTable<V> {
    #[inline]
    pub fn get(&self, key: &[u8]) -> Option<&V> {
        let (hash, mut node, mut shift) = (self.hasher.hash_one(key), &self.root, BRANCH_BITS.start);
        loop {
            match node {
                TableNode::Leaf(leaf) => return leaf.find(hash, has_key(key)).map(|(_, value)| value),
                TableNode::Branch(children) => node = &children[child_index(hash, shift)],
            }
            shift += BITS_PER_LEVEL;
        }
    }

    /// Returns the value that it replaces.
    pub fn insert(&mut self, id: Id, value: V) -> Option<V> {
        let (hash, hasher) = (self.hasher.hash_one(&id), &self.hasher);
        let leaf = self.root.own_leaf(hash, BRANCH_BITS.start, hasher);
        match leaf.entry(hash, has_key(id.as_bytes()), |(id, _)| hasher.hash_one(id)) {
            hash_table::Entry::Occupied(mut found) => Some(std::mem::replace(found.get_mut(), (id, value)).1),
            hash_table::Entry::Vacant(place) => {
                place.insert((id, value));
                self.len += 1;
                None
            }
        }
    }

    pub fn remove(&mut self, key: &[u8]) -> Option<V> {
        self.get(key)?;
        let hash = self.hasher.hash_one(key);
        let found = self.root.own_leaf(hash, BRANCH_BITS.start, &self.hasher).find_entry(hash, has_key(key)).ok()?;
        self.len -= 1;
        Some(found.remove().0.1)
    }

    pub fn values(&self) -> impl ExactSizeIterator<Item = &V> {
        TableValues { entries: self.root.entries(), left: self.len }
    }

    /// The IDs that were added, removed or given another value since `old`. It skips all that the two tables share.
    /// `None` if they are not copies of one table, and so share nothing.
    pub fn changed_since(&self, old: &SharedTable<V>, is_same: impl Fn(&V, &V) -> bool) -> Option<Vec<Id>> {
        // Each new table draws a hash function of its own, which its copies keep.
        if self.hasher.hash_one(0u64) != old.hasher.hash_one(0u64) {
            return None;
        }
        let (mut changed, mut pairs) = (Vec::new(), vec![(&self.root, &old.root)]);
        while let Some(pair) = pairs.pop() {
            match pair {
                (TableNode::Leaf(ours), TableNode::Leaf(theirs)) if Arc::ptr_eq(ours, theirs) => {}
                (TableNode::Branch(ours), TableNode::Branch(theirs)) if Arc::ptr_eq(ours, theirs) => {}
                (TableNode::Branch(ours), TableNode::Branch(theirs)) => pairs.extend(ours.iter().zip(theirs.iter())),
                (ours, theirs) => {
                    let is_new = |id: &Id, value| old.get(id.as_bytes()).is_none_or(|was| !is_same(was, value));
                    let new = ours.entries().filter(|(id, value)| is_new(id, value));
                    let gone = theirs.entries().filter(|(id, _)| self.get(id.as_bytes()).is_none());
                    changed.extend(new.chain(gone).map(|(id, _)| id.clone()));
                }
            }
        }
        Some(changed)
    }
}

impl<V: Clone> TableNode<V> {
    /// The leaf for a hash, with room for one more entry. Each node on the way is copied if another table shares it.
    fn own_leaf(&mut self, hash: u64, shift: u32, hasher: &DefaultHashBuilder) -> &mut TableLeaf<V> {
        if let TableNode::Leaf(full) = self
            && full.len() >= MAX_LEAF
            && BRANCH_BITS.contains(&shift)
        {
            let mut leaves: [TableLeaf<V>; CHILDREN] = std::array::from_fn(|_| HashTable::new());
            for entry in Arc::make_mut(full).drain() {
                let hash = hasher.hash_one(&entry.0);
                leaves[child_index(hash, shift)].insert_unique(hash, entry, |(id, _)| hasher.hash_one(id));
            }
            *self = TableNode::Branch(Arc::new(leaves.map(|leaf| TableNode::Leaf(Arc::new(leaf)))));
        }
        match self {
            TableNode::Leaf(leaf) => Arc::make_mut(leaf),
            TableNode::Branch(children) => {
                Arc::make_mut(children)[child_index(hash, shift)].own_leaf(hash, shift + BITS_PER_LEVEL, hasher)
            }
        }
    }

    fn entries(&self) -> impl Iterator<Item = &(Id, V)> {
        let mut unvisited = vec![self];
        let next_leaf = move || loop {
            match unvisited.pop()? {
                TableNode::Leaf(leaf) => return Some(leaf.iter()),
                TableNode::Branch(children) => unvisited.extend(children.iter()),
            }
        };
        std::iter::from_fn(next_leaf).flatten()
    }
}

/// A table's values. It knows their number, so that counting them visits none.
struct TableValues<I> {
    entries: I,
    left: usize,
}

impl<'a, V: 'a, I: Iterator<Item = &'a (Id, V)>> Iterator for TableValues<I> {
    type Item = &'a V;

    fn next(&mut self) -> Option<&'a V> {
        let (_, value) = self.entries.next()?;
        self.left -= 1;
        Some(value)
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.left, Some(self.left))
    }
}

impl<'a, V: 'a, I: Iterator<Item = &'a (Id, V)>> ExactSizeIterator for TableValues<I> {}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::collections::BTreeMap;

    use super::*;

    fn id(number: usize) -> Id {
        Id::parse(&format!("sip:{number}@x")).unwrap()
    }

    #[test]
    fn every_copy_keeps_its_own_content_and_knows_how_it_differs() {
        let (mut table, mut model, mut copies) = (SharedTable::default(), BTreeMap::new(), Vec::new());
        for step in 0..120_000 {
            // Copies are taken at sizes with no, one and two levels of branches.
            if [0, 500, 501, 5000, 5010, 119_999].contains(&step) {
                copies.push((table.clone(), model.clone()));
            }
            let key = id(if step % 3 == 0 { step / 2 } else { step });
            if step % 7 == 0 {
                assert_eq!(table.remove(key.as_bytes()), model.remove(&key));
            } else {
                assert_eq!(table.insert(key.clone(), step), model.insert(key, step));
            }
        }
        for (table, model) in &copies {
            assert!(model.iter().all(|(id, value)| table.get(id.as_bytes()) == Some(value)));
            assert_eq!((table.values().len(), table.values().count()), (model.len(), model.len()));
        }
        for ((old, was), (new, is)) in copies.iter().zip(&copies[1..]) {
            let mut expected: Vec<_> = was.keys().chain(is.keys()).filter(|id| was.get(*id) != is.get(*id)).collect();
            let mut found = new.changed_since(old, usize::eq).unwrap();
            expected.sort();
            expected.dedup();
            found.sort();
            assert!(found.iter().eq(expected));
        }
        assert_eq!(table.changed_since(&SharedTable::default(), usize::eq), None);
    }

    #[test]
    fn finding_one_change_visits_one_leaf_at_any_size() {
        for size in [2000, 100_000] {
            let mut old = SharedTable::default();
            (0..size).for_each(|number| _ = old.insert(id(number), 0));
            let (mut new, visited) = (old.clone(), Cell::new(0));
            new.insert(id(7), 1);
            let is_same = |was: &u8, is: &u8| {
                visited.set(visited.get() + 1);
                was == is
            };
            assert_eq!(new.changed_since(&old, is_same), Some(vec![id(7)]));
            assert!(visited.get() <= MAX_LEAF, "{visited:?} of {size}");
        }
    }
}
