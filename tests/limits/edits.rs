//! An edit of one document costs the same in a large directory as in a small one, from its check to the shards' review.

use muster::internal::base::Time;
use muster::internal::directory::{self, Id};
use muster::internal::journal::StoreRecord;
use muster::internal::store::{DocumentKind, DocumentSources, Edit, Precondition, StoredDocument};

use crate::memory::usage_of;
use crate::support::*;
use crate::unit;

/// The directory's tables branch 64 ways, so their leaves are about as full at one size as at the other.
const SIZES: [usize; 2] = [100, 6400];

fn group(index: usize) -> Group {
    Group::of(&[]).named(&format!("group{index}")).listing(&unit(index))
}

fn id(text: &str) -> Id {
    Id::parse(text).unwrap()
}

fn put(kind: DocumentKind, xml: String) -> Edit {
    Edit::Put(StoredDocument::parse(kind, xml).unwrap().value, Precondition::Any)
}

fn profile_of(index: usize) -> Edit {
    put(DocumentKind::Profile, profile(ENGINE, "", &[]).replace(&ENGINE.id(), &unit(index)))
}

fn give(world: &mut World, sources: &DocumentSources) {
    world.engines.iter_mut().for_each(|engine| engine.reconfigure(world.now, sources.in_force().clone()));
}

/// A server with so many users, each with a profile, a group to which they are affiliated, and a temporary group.
fn server(size: usize) -> (World, DocumentSources) {
    let mut world = Setup::direct(Group::of(&[ENGINE])).start();
    let mut sources = DocumentSources::new((**world.engines[0].settings()).clone());
    for index in 0..size {
        let temporary = Group::of(&[]).named(&format!("temporary{index}")).made_of(&[&group(index).id, GROUP]);
        let groups = [group(index), temporary].map(|group| put(DocumentKind::Group, group.xml()));
        sources.change_stored(groups.into_iter().chain([profile_of(index)]).map(Into::into).collect());
    }
    give(&mut world, &sources);
    for index in 0..size {
        let record =
            StoreRecord::affiliation(&id(&group(index).id), &id(&unit(index)), "a", Time::from_millis(1 << 40));
        record.shards(world.engines.len()).for_each(|shard| world.engines[shard].apply(world.now, &record, false));
    }
    world.pass(1);
    (world, sources)
}

#[test]
fn an_edit_allocates_no_more_in_a_directory_64_times_as_large() {
    let [small, large] = SIZES.map(|size| {
        let (mut world, mut sources) = server(size);
        let edits: [fn(usize) -> Edit; 4] = [
            |index| put(DocumentKind::Group, group(index).listing(&ENGINE.id()).xml()),
            |index| Edit::Delete(DocumentKind::Group, id(&group(index).id), Precondition::Any),
            profile_of,
            |index| Edit::Delete(DocumentKind::Profile, id(&unit(index)), Precondition::Any),
        ];
        edits.map(|edit| {
            let changes: Vec<_> = (0..20).map(|index| edit(index).into()).collect();
            let apply = |change| {
                sources.change_stored(vec![change]);
                give(&mut world, &sources);
                world.pass(1);
            };
            usage_of(|| changes.into_iter().for_each(apply)).total
        })
    });
    assert!(small.iter().zip(large).all(|(small, large)| large <= 2 * small), "{small:?} bytes, then {large:?}");
}

#[test]
fn the_check_of_nesting_walks_only_the_groups_above_and_below() {
    let [small, large] = [10, 100].map(|size| {
        let (_, sources) = server(size);
        let edited = directory::Group::parse(&group(0).xml()).unwrap().value;
        usage_of(|| sources.in_force().directory.check_nesting(&edited).unwrap()).total
    });
    assert_eq!(small, large);
}

#[test]
fn snapshots_in_a_row_end_the_affiliations_of_each() {
    let (mut world, mut sources) = server(10);
    let edits = [
        put(DocumentKind::Group, Group::of(&[ENGINE]).named("group1").xml()),
        Edit::Delete(DocumentKind::Group, id(&group(2).id), Precondition::Any),
        put(DocumentKind::Group, group(3).listing(&ENGINE.id()).xml()),
        profile_of(4),
    ];
    for edit in edits {
        sources.change_stored(vec![edit.into()]);
        give(&mut world, &sources);
    }
    world.disk = Disk::Stalled;
    world.pass(1);
    let commits = world.engines.iter_mut().flat_map(|engine| engine.take_commits());
    let records: Vec<_> = commits.flat_map(|commit| commit.records).collect();
    let ended = [1, 2].map(|index| StoreRecord::affiliation(&id(&group(index).id), &id(&unit(index)), "a", Time::ZERO));
    assert!(records.len() == 2 && ended.iter().all(|record| records.contains(record)), "{records:?}");
}

#[test]
fn the_check_of_nesting_finds_every_group_above_until_it_is_gone() {
    let (_, mut sources) = server(0);
    let temporary = |name: &str, part: &str| Group::of(&[]).named(name).made_of(&[part]);
    let chain = ["a", "b", "c", "d", "e"].windows(2).map(|pair| temporary(pair[0], pair[1]).xml());
    sources.change_stored(chain.map(|xml| put(DocumentKind::Group, xml).into()).collect());
    let fifth = directory::Group::parse(&temporary("e", "f").xml()).unwrap().value;
    let refusal = sources.in_force().directory.check_nesting(&fifth).unwrap_err();
    assert!(refusal.to_string().contains("more than 4 deep: sip:a@"), "{refusal}");
    sources.change_stored(vec![put(DocumentKind::Group, temporary("a", "other").xml()).into()]);
    assert_eq!(sources.in_force().directory.check_nesting(&fifth), Ok(()));
}

#[test]
fn a_removal_uncovers_the_fetched_document_and_then_the_files() {
    let (_, mut sources) = server(0);
    let members = |sources: &DocumentSources| sources.in_force().directory.group(GROUP.as_bytes()).unwrap().len();
    let fetched = directory::Group::parse(&Group::of(&[ENGINE, LADDER]).xml()).unwrap().value;
    sources.change_stored(vec![put(DocumentKind::Group, Group::of(&[ENGINE, LADDER, MEDIC]).xml()).into()]);
    sources.change_fetched(vec![(id(GROUP), Some((fetched.into(), "".into())))]);
    assert_eq!(members(&sources), 3);
    sources.change_stored(vec![Edit::Delete(DocumentKind::Group, id(GROUP), Precondition::Any).into()]);
    assert_eq!(members(&sources), 2);
    sources.change_fetched(vec![(id(GROUP), None)]);
    assert_eq!(members(&sources), 1);
}
