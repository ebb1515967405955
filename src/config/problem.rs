//! Faults in a configuration, each named by file, line and cause.

use std::fmt;
use std::path::{Path, PathBuf};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Problem {
    pub file: PathBuf,
    pub line: Option<u32>,
    pub cause: String,
}

impl Problem {
    pub fn new(file: &Path, line: Option<u32>, cause: impl fmt::Display) -> Problem {
        Problem { file: file.to_owned(), line, cause: cause.to_string() }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.file.display())?;
        self.line.map_or(Ok(()), |line| write!(f, ":{line}"))?;
        write!(f, ": {}", self.cause)
    }
}

#[derive(Debug, Default)]
pub struct Problems {
    pub errors: Vec<Problem>,
    pub warnings: Vec<Problem>,
}

/// Every fault that was found. It displays one to a line, as `file:line: cause`.
#[derive(Debug)]
pub struct ConfigError(Vec<Problem>);

impl ConfigError {
    pub(crate) fn new(mut problems: Vec<Problem>) -> ConfigError {
        problems.sort();
        ConfigError(problems)
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.iter().map(Problem::to_string).collect::<Vec<_>>().join("\n"))
    }
}

impl std::error::Error for ConfigError {}
