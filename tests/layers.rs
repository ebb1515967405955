//! Holds the order of the folders of `src/`, from the paths that their code names, and that no two types share a name.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// A folder may use only folders in earlier rows. So the folders of one row do not use each other.
const LAYERS: &[&[&str]] = &[
    &["base"],
    &["timer"],
    &["sip", "sdp"],
    &["directory"],
    &["journal", "report"],
    &["routing", "media"],
    &["role"],
    &["proxy"],
    &["mcptt"],
    &["engine", "client"],
    &["runtime"],
    &["store"],
    &["cluster", "gms"],
    &["admin"],
    &["config"],
    &["server"],
    &["cli"],
];

fn row_of(folder: &str) -> Option<usize> {
    LAYERS.iter().position(|row| row.contains(&folder))
}

/// What is wrong with one file, whose `path` starts below `src/`.
fn violations(path: &str, source: &str) -> Vec<String> {
    let mut module: Vec<String> = path.trim_end_matches(".rs").split('/').map(String::from).collect();
    module.pop_if(|name| name == "mod");
    let folder = module[0].clone();
    let Some(own_row) = row_of(&folder) else { return vec![format!("{path}: {folder} is not in the table")] };
    let mut used = BTreeSet::new();
    scan(source.parse().unwrap_or_else(|error| panic!("{path}: {error}")), &module, &mut used);
    used.into_iter()
        .filter(|name| *name != folder && row_of(name).is_none_or(|row| row >= own_row))
        .map(|name| format!("{path}: {folder} may not use {name}"))
        .collect()
}

/// Collects each name at the crate's root that the code of `module` reaches.
/// It reads tokens, so it sees into macros, and not into comments or strings.
fn scan(code: TokenStream, module: &[String], used: &mut BTreeSet<String>) {
    let tokens: Vec<_> = code.into_iter().collect();
    for (index, token) in tokens.iter().enumerate() {
        match (token, &tokens[..index]) {
            (TokenTree::Group(body), [.., TokenTree::Ident(keyword), TokenTree::Ident(name)]) if keyword == "mod" => {
                scan(body.stream(), &[module, &[name.to_string()]].concat(), used);
            }
            (TokenTree::Group(group), _) => scan(group.stream(), module, used),
            (TokenTree::Ident(word), _) if word == "crate" || word == "super" => follow(&tokens[index..], module, used),
            _ => {}
        }
    }
}

/// Follows the path at the start of `tokens` from `module`. If it passes the crate's root, notes where it goes next.
fn follow(tokens: &[TokenTree], module: &[String], used: &mut BTreeSet<String>) {
    let Some((first, rest)) = tokens.split_first() else { return };
    let reached = match first {
        TokenTree::Ident(word) if word == "crate" => &[],
        TokenTree::Ident(word) if word == "super" => &module[..module.len().saturating_sub(1)],
        TokenTree::Ident(word) if word == "self" => module,
        TokenTree::Group(group) if group.delimiter() == Delimiter::Brace => {
            let inner: Vec<_> = group.stream().into_iter().collect();
            return inner.split(|token| is_punct(token, ',')).for_each(|path| follow(path, module, used));
        }
        name => return used.extend(module.is_empty().then(|| name.to_string())),
    };
    match rest {
        [one, two, rest @ ..] if is_punct(one, ':') && is_punct(two, ':') => follow(rest, reached, used),
        // Another name for the root would hide every path that starts with it.
        [TokenTree::Ident(word), ..] if word == "as" && reached.is_empty() => _ = used.insert("crate".into()),
        _ => {}
    }
}

fn is_punct(token: &TokenTree, sign: char) -> bool {
    matches!(token, TokenTree::Punct(punct) if punct.as_char() == sign)
}

/// Every Rust file in `folder` and below it, as its path from `root` and its text.
fn sources(root: &Path, folder: &Path) -> Vec<(String, String)> {
    let mut found = Vec::new();
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            found.extend(sources(root, &path));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            found.push((path.strip_prefix(root).unwrap().display().to_string(), fs::read_to_string(&path).unwrap()));
        }
    }
    found
}

#[test]
fn each_folder_uses_only_earlier_rows() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut files = sources(&root, &root);
    files.retain(|(path, _)| path != "lib.rs" && path != "main.rs");
    assert!(files.iter().any(|(path, _)| path == "cluster/etcd/mod.rs"), "nested folders were not read");
    let found: Vec<_> = files.iter().flat_map(|(path, source)| violations(path, source)).collect();
    assert!(found.is_empty(), "\n{}", found.join("\n"));
}

#[test]
fn a_use_of_a_later_row_is_found_however_it_is_written() {
    let cases = [
        ("store/a.rs", "use crate::admin::Admin;"),
        ("store/a.rs", "use crate::admin as other;"),
        ("store/a.rs", "use crate::{base::{Addr, Time}, admin::{self, Admin}};"),
        ("store/a.rs", "use {std::io, crate::admin};"),
        ("store/a.rs", "fn f() -> Vec<crate::admin::Admin> { todo!() }"),
        ("store/a.rs", "fn f() { println!(\"{}\", crate :: admin::NAME) }"),
        ("store/a.rs", "macro_rules! m { () => { $crate::admin::f() } }"),
        ("store/mod.rs", "use super::admin::Admin;"),
        ("store/mod.rs", "use self::super::{base, admin};"),
        ("store/a.rs", "use super::super::admin::Admin;"),
        ("store/a.rs", "use super::{Store, super::admin};"),
        ("store/a/b.rs", "mod tests { use super::super::super::super::admin; }"),
    ];
    for (path, source) in cases {
        assert_eq!(violations(path, source), [format!("{path}: store may not use admin")], "{source}");
    }
}

#[test]
fn folders_of_one_row_may_not_use_each_other() {
    assert_eq!(violations("gms/a.rs", "use crate::cluster::Cluster;"), ["gms/a.rs: gms may not use cluster"]);
}

#[test]
fn the_root_is_no_way_around_the_order() {
    for (source, name) in [("use crate::Server;", "Server"), ("use super::*;", "*"), ("use crate as root;", "crate")] {
        assert_eq!(violations("store/mod.rs", source), [format!("store/mod.rs: store may not use {name}")]);
    }
}

#[test]
fn a_folder_or_file_outside_the_table_is_refused() {
    assert_eq!(violations("extra/mod.rs", ""), ["extra/mod.rs: extra is not in the table"]);
    assert_eq!(violations("extra.rs", ""), ["extra.rs: extra is not in the table"]);
}

#[test]
fn earlier_rows_own_modules_comments_and_strings_pass() {
    let source = r#"
        //! See [`crate::admin`].
        use crate::{base::Time, store::Store};
        use super::admin; // crate::admin
        pub(crate) const TEXT: &str = "crate::admin";
        mod tests { use super::{*, super::admin}; }
    "#;
    assert_eq!(violations("store/a.rs", source), [""; 0]);
}

/// The structs, enums and traits that some code declares, in macros too.
fn declared_types(code: TokenStream) -> Vec<String> {
    let tokens: Vec<_> = code.into_iter().collect();
    let declared = |(index, token): (usize, &TokenTree)| match (token, tokens.get(index + 1)) {
        (TokenTree::Group(group), _) => declared_types(group.stream()),
        (TokenTree::Ident(word), Some(TokenTree::Ident(name)))
            if word == "struct" || word == "enum" || word == "trait" =>
        {
            vec![name.to_string()]
        }
        _ => Vec::new(),
    };
    tokens.iter().enumerate().flat_map(declared).collect()
}

#[test]
fn one_name_means_one_type() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut files_by_name = BTreeMap::<String, Vec<String>>::new();
    for (path, source) in sources(&root, &root) {
        for name in declared_types(source.parse().unwrap()) {
            files_by_name.entry(name).or_default().push(path.clone());
        }
    }
    assert_eq!(files_by_name["Engine"], ["engine/mod.rs"]);
    files_by_name.retain(|_, files| files.len() > 1);
    assert!(files_by_name.is_empty(), "{files_by_name:#?}");
}
