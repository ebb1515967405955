//! Reading TOML key by key, so that every fault has its line and every unknown key a suggestion.

use std::cell::{RefCell, RefMut};
use std::fmt::Display;
use std::ops::Range;
use std::path::{Path, PathBuf};

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::problem::{ConfigError, Problem, Problems};
use crate::store::Origins;

pub type Value<'a> = DeValue<'a>;

pub struct TomlDocument<'a> {
    path: &'a Path,
    text: &'a str,
    root: DeTable<'a>,
    problems: RefCell<Problems>,
    origins: RefCell<Origins>,
}

fn line_at(text: &str, offset: usize) -> u32 {
    memchr::memchr_iter(b'\n', &text.as_bytes()[..offset.min(text.len())]).count() as u32 + 1
}

impl<'a> TomlDocument<'a> {
    pub fn parse(path: &'a Path, text: &'a str) -> Result<TomlDocument<'a>, ConfigError> {
        let root = DeTable::parse(text).map_err(|error| {
            let line = error.span().map(|span| line_at(text, span.start));
            let written = line.and_then(|line| text.lines().nth(line as usize - 1)).unwrap_or_default();
            // Such characters come with text pasted from a web page, and look like the ASCII ones.
            let hint = match written.chars().find(|character| "\u{a0}‘’“”".contains(*character)) {
                Some('\u{a0}') => "; the line has a no-break space",
                Some(_) => "; the line has a curly quotation mark",
                None => "",
            };
            ConfigError::new(vec![Problem::new(path, line, format!("{}{hint}", error.message()))])
        })?;
        Ok(TomlDocument {
            path,
            text,
            root: root.into_inner(),
            problems: RefCell::default(),
            origins: RefCell::default(),
        })
    }

    pub fn root(&self) -> TomlSection<'_> {
        TomlSection { document: self, name: String::new(), table: Some(&self.root), span: 0..0, asked: Vec::new() }
    }

    pub fn take_origins(&self) -> Origins {
        self.origins.take()
    }

    pub fn into_problems(self) -> Problems {
        self.problems.into_inner()
    }

    fn problem(&self, span: &Range<usize>, cause: impl Display) -> Problem {
        Problem::new(self.path, Some(line_at(self.text, span.start)), cause)
    }
}

/// A table, which may be absent. When it is dropped, the keys that nobody asked for are reported.
pub struct TomlSection<'a> {
    document: &'a TomlDocument<'a>,
    /// The prefix of this table's keys in messages. It ends with a dot, unless this is the root.
    name: String,
    table: Option<&'a DeTable<'a>>,
    span: Range<usize>,
    asked: Vec<&'static str>,
}

impl<'a> TomlSection<'a> {
    pub fn is_present(&self) -> bool {
        self.table.is_some()
    }

    pub fn has(&self, key: &str) -> bool {
        self.table.is_some_and(|table| table.contains_key(key))
    }

    fn value(&mut self, key: &'static str) -> Option<&'a Spanned<Value<'a>>> {
        self.asked.push(key);
        self.table?.get(key)
    }

    /// The value itself, or each item if it is an array.
    fn items(&mut self, key: &'static str) -> Option<&'a [Spanned<Value<'a>>]> {
        self.value(key).map(|value| value.get_ref().as_array().map_or(std::slice::from_ref(value), |array| array))
    }

    fn read<T>(
        &self,
        key: &str,
        value: &Spanned<Value<'_>>,
        parse: impl Fn(&Value<'_>) -> Result<T, String>,
    ) -> Option<T> {
        parse(value.get_ref())
            .map_err(|cause| {
                self.report(self.document.problem(&value.span(), format_args!("{}{key}: {cause}", self.name)))
            })
            .ok()
    }

    /// Reads one key. `None` if it is absent, or faulty, which is reported.
    pub fn get<T>(&mut self, key: &'static str, parse: impl Fn(&Value<'_>) -> Result<T, String>) -> Option<T> {
        self.value(key).and_then(|value| self.read(key, value, parse))
    }

    /// Replaces a default, if the key is there.
    pub fn set<T>(&mut self, key: &'static str, parse: impl Fn(&Value<'_>) -> Result<T, String>, field: &mut T) {
        if let Some(value) = self.get(key, parse) {
            *field = value;
        }
    }

    pub fn require<T>(&mut self, key: &'static str, parse: impl Fn(&Value<'_>) -> Result<T, String>) -> Option<T> {
        if !self.has(key) {
            self.error(key, "is missing");
        }
        self.get(key, parse)
    }

    /// An array, or one value that stands for an array of one.
    pub fn list<T>(&mut self, key: &'static str, parse: impl Fn(&Value<'_>) -> Result<T, String>) -> Option<Vec<T>> {
        self.items(key).map(|items| items.iter().filter_map(|item| self.read(key, item, &parse)).collect())
    }

    /// Whether all items of a key were valid, given that [`TomlSection::list`] returned `count` of them.
    pub fn all_valid(&mut self, key: &'static str, count: usize) -> bool {
        self.items(key).is_none_or(|items| items.len() == count)
    }

    /// A path, taken from the configuration file's folder.
    pub fn path(&mut self, key: &'static str) -> Option<PathBuf> {
        self.get(key, |value| {
            super::values::parsed(value, "a path", |path| (!path.is_empty()).then(|| path.to_owned()))
        })
        .map(|path| self.resolve(&path))
    }

    pub fn resolve(&self, path: &str) -> PathBuf {
        self.document.path.parent().unwrap_or(Path::new("")).join(path)
    }

    fn child(&self, key: &str, value: Option<&'a Spanned<Value<'a>>>) -> TomlSection<'a> {
        let table = value.and_then(|value| value.get_ref().as_table());
        let span = value.map_or(0..0, Spanned::span);
        if let (Some(value), None) = (value, table) {
            self.report(self.document.problem(
                &span,
                format_args!("{}{key}: expected a table, and found {}", self.name, value.get_ref().type_str()),
            ));
        }
        TomlSection { document: self.document, name: format!("{}{key}.", self.name), table, span, asked: Vec::new() }
    }

    pub fn section(&mut self, key: &'static str) -> TomlSection<'a> {
        let value = self.value(key);
        self.child(key, value)
    }

    pub fn sections(&mut self, key: &'static str) -> Vec<TomlSection<'a>> {
        self.items(key).unwrap_or_default().iter().map(|item| self.child(key, Some(item))).collect()
    }

    /// A list whose items may be plain values or tables.
    pub fn mixed_list<T>(
        &mut self,
        key: &'static str,
        plain: impl Fn(&Value<'_>) -> Result<T, String>,
        table: impl Fn(TomlSection<'a>) -> Option<T>,
    ) -> Vec<T> {
        let items = self.items(key).unwrap_or_default().iter();
        items
            .filter_map(|item| {
                if item.get_ref().is_table() {
                    table(self.child(key, Some(item)))
                } else {
                    self.read(key, item, &plain)
                }
            })
            .collect()
    }

    fn problem(&self, key: &str, cause: impl Display) -> Problem {
        let span = self.table.and_then(|table| table.get(key)).map_or(self.span.clone(), Spanned::span);
        self.document.problem(&span, format_args!("{}{key}: {cause}", self.name))
    }

    /// Reports an error at the key's line, or at the table's if the key is absent.
    pub fn error(&self, key: &str, cause: impl Display) {
        self.report(self.problem(key, cause));
    }

    pub fn warn(&self, key: &str, cause: impl Display) {
        self.report_warning(self.problem(key, cause));
    }

    /// The table in which to note the file that each document is read from.
    pub fn origins(&self) -> RefMut<'a, Origins> {
        self.document.origins.borrow_mut()
    }

    pub fn report(&self, problem: Problem) {
        self.document.problems.borrow_mut().errors.push(problem);
    }

    pub fn report_warning(&self, problem: Problem) {
        self.document.problems.borrow_mut().warnings.push(problem);
    }
}

impl Drop for TomlSection<'_> {
    fn drop(&mut self) {
        for key in
            self.table.into_iter().flat_map(DeTable::keys).filter(|key| !self.asked.contains(&key.get_ref().as_ref()))
        {
            let written = key.get_ref().to_ascii_lowercase();
            let nearest = self
                .asked
                .iter()
                .max_by(|a, b| strsim::jaro_winkler(a, &written).total_cmp(&strsim::jaro_winkler(b, &written)));
            let cause = format!(
                "unknown key \"{}{}\"; did you mean \"{}\"?",
                self.name,
                key.get_ref().escape_debug(),
                nearest.unwrap_or(&"")
            );
            self.report(self.document.problem(&key.span(), cause));
        }
    }
}
