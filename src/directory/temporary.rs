//! Temporary groups (TS 24.481 7.2.8): finding and checking their constituent groups, from the local documents.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Directory, Group, Id, Member};

/// The deepest nesting of temporary groups, counting the outermost.
const MAX_DEPTH: usize = 4;

/// Why a temporary group cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NestingError {
    #[error("temporary groups form a cycle: {}", chain(.0))]
    Cycle(Vec<Id>),
    #[error("temporary groups are nested more than {MAX_DEPTH} deep: {}", chain(.0))]
    TooDeep(Vec<Id>),
    #[error("{0} has more than {most} constituents in all", most = Group::MAX_CONSTITUENTS)]
    TooMany(Id),
}

fn chain(ids: &[Id]) -> String {
    ids.iter().map(Id::as_str).collect::<Vec<_>>().join(" > ")
}

struct Walk<'a> {
    directory: &'a Directory,
    /// The group being checked, which is used instead of the directory's group with its ID.
    candidate: &'a Group,
    path: Vec<&'a Id>,
    /// Each constituent group once, with the greatest depth that it was found at.
    found: Vec<(&'a Member, usize)>,
}

impl<'a> Walk<'a> {
    fn descend(&mut self, group: &'a Group) -> Result<(), NestingError> {
        self.path.push(&group.id);
        for constituent in group.constituents.iter().filter_map(|id| group.find(id.as_bytes())) {
            let path = || self.path.iter().copied().chain([&constituent.id]).cloned().collect();
            if self.path.contains(&&constituent.id) {
                return Err(NestingError::Cycle(path()));
            }
            let known = self.directory.group(constituent.id.as_bytes()).map(Arc::as_ref);
            let known = if constituent.id == self.candidate.id { Some(self.candidate) } else { known };
            if known.is_some_and(|known| known.disabled) {
                continue;
            }
            let (inner, depth) = (known.filter(|known| known.is_temporary()), self.path.len());
            if inner.is_some() && depth == MAX_DEPTH {
                return Err(NestingError::TooDeep(path()));
            }
            match self.found.iter_mut().find(|(seen, _)| seen.id == constituent.id) {
                Some((_, deepest)) if *deepest >= depth => continue,
                Some((_, deepest)) => *deepest = depth,
                None => self.found.push((constituent, depth)),
            }
            if self.found.len() > Group::MAX_CONSTITUENTS {
                return Err(NestingError::TooMany(self.path[0].clone()));
            }
            inner.map_or(Ok(()), |inner| self.descend(inner))?;
        }
        self.path.pop();
        Ok(())
    }
}

impl Directory {
    fn walk<'a>(&'a self, top: &'a Group, candidate: &'a Group) -> Result<Vec<&'a Member>, NestingError> {
        let mut walk = Walk { directory: self, candidate, path: Vec::new(), found: Vec::new() };
        walk.descend(top)?;
        Ok(walk.found.into_iter().map(|(constituent, _)| constituent).collect())
    }

    /// A group's constituent groups at every depth, each once. Those that are disabled here are left out.
    pub fn constituents_of<'a>(&'a self, group: &'a Group) -> Result<Vec<&'a Member>, NestingError> {
        self.walk(group, group)
    }

    /// Checks that adding or replacing `group` would break no nesting rule, for it or for a group that is valid now.
    pub fn check_nesting(&self, group: &Group) -> Result<(), NestingError> {
        self.constituents_of(group)?;
        let others = self.containers_of(&group.id).into_iter().filter(|&other| *other != group.id);
        let others = others.filter_map(|other| self.group(other.as_bytes()));
        let mut valid = others.filter(|other| self.constituents_of(other).is_ok());
        valid.try_for_each(|other| self.walk(other, group).map(drop))
    }

    /// The temporary groups that contain a group, as far up as valid nesting goes.
    fn containers_of<'a>(&'a self, group: &'a Id) -> BTreeSet<&'a Id> {
        let (mut found, mut level) = (BTreeSet::new(), vec![group]);
        for _ in 0..MAX_DEPTH {
            let above = level.into_iter().filter_map(|id| self.containers.get(id.as_bytes())).flatten();
            level = above.filter(|&id| found.insert(id)).collect();
        }
        found
    }

    /// Those of a temporary group's constituent groups whose documents are on this server.
    pub fn own_constituents_of<'a>(&'a self, group: &'a Group) -> impl Iterator<Item = &'a Arc<Group>> {
        self.constituents_of(group)
            .unwrap_or_default()
            .into_iter()
            .filter_map(|constituent| self.group(constituent.id.as_bytes()))
    }

    /// A user's entry in a group, or else in the first of its local constituent groups that has one.
    pub fn member_of<'a>(&'a self, group: &'a Group, user: &[u8]) -> Option<&'a Member> {
        let found =
            group.find(user).or_else(|| self.own_constituents_of(group).find_map(|constituent| constituent.find(user)));
        found.filter(|member| !member.is_group())
    }

    /// A copy of a temporary group for a call, with every nested constituent group as a direct member. If it names no
    /// codec, it takes those of its first local constituent group.
    pub fn expand(&self, group: &Group) -> Result<Group, NestingError> {
        let mut whole = group.clone();
        for constituent in self
            .constituents_of(group)?
            .into_iter()
            .filter(|constituent| group.index_of(constituent.id.as_bytes()).is_none())
        {
            whole.add_member(constituent.clone());
        }
        if let Some(constituent) = self.own_constituents_of(group).next().filter(|_| group.encodings.is_empty()) {
            whole.encodings = constituent.encodings.clone();
        }
        Ok(whole)
    }
}
