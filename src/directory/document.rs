//! Reading the values in group documents and user profiles.

use std::time::Duration;

use super::Id;
use crate::base::xml::{self, Element, XmlError};

/// A parsed document, with warnings about whatever in it looks like a mistake.
#[derive(Debug)]
pub struct Parsed<T> {
    pub value: T,
    pub warnings: Vec<XmlError>,
}

pub fn invalid(element: &Element<'_>, expected: &str) -> XmlError {
    element.error(format!("<{}> must be {expected}, not \"{}\"", element.name.local, element.text().escape_debug()))
}

pub fn boolean(element: &Element<'_>) -> Result<bool, XmlError> {
    xml::boolean(element.text()).ok_or_else(|| invalid(element, "true or false"))
}

/// Reads an element that means true by being present, unless its text is "false".
pub fn flag(element: Option<&Element<'_>>) -> Result<bool, XmlError> {
    element.map_or(Ok(false), |element| if element.text().is_empty() { Ok(true) } else { boolean(element) })
}

pub fn number(element: &Element<'_>, least: u32, most: u32) -> Result<u32, XmlError> {
    let number = element.text().parse().ok().filter(|number| (least..=most).contains(number));
    number.ok_or_else(|| invalid(element, &format!("a whole number from {least} to {most}")))
}

pub fn id(element: &Element<'_>, text: &str) -> Result<Id, XmlError> {
    Id::parse(text).map_err(|cause| element.error(cause))
}

pub fn id_attribute(element: &Element<'_>, name: &str) -> Result<Id, XmlError> {
    let missing = || element.error(format!("<{}> needs a \"{name}\" attribute", element.name.local));
    id(element, element.attribute(name).ok_or_else(missing)?)
}

pub fn duration(element: &Element<'_>) -> Result<Duration, XmlError> {
    xs_duration(element.text()).ok_or_else(|| invalid(element, "a duration such as PT2S, PT0.5S or PT1H"))
}

/// Parses an `xs:duration`. A year counts as 365 days and a month as 30.
fn xs_duration(text: &str) -> Option<Duration> {
    const DAY: f64 = 86_400.0;
    let body = text.strip_prefix('P').filter(|body| !body.is_empty() && !body.ends_with('T'))?;
    let (date, time) = body.split_once('T').unwrap_or((body, ""));
    let seconds = sum(date, [('Y', 365.0 * DAY), ('M', 30.0 * DAY), ('D', DAY)])?
        + sum(time, [('H', 3600.0), ('M', 60.0), ('S', 1.0)])?;
    (seconds < 1e12).then(|| Duration::from_micros((seconds * 1e6).round() as u64))
}

fn sum(mut rest: &str, units: [(char, f64); 3]) -> Option<f64> {
    let mut total = 0.0;
    for (unit, seconds) in units {
        if let Some((amount, after)) = rest.split_once(unit) {
            amount.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.').then_some(())?;
            total += amount.parse::<f64>().ok()? * seconds;
            rest = after;
        }
    }
    rest.is_empty().then_some(total)
}

/// Warns of each child that looks like a known element, misspelled or in the wrong namespace. Other unknown children
/// are ignored, since documents may be extended.
pub fn warn_of_near_misses(parent: &Element<'_>, known: &[(&str, &str)], warnings: &mut Vec<XmlError>) {
    for child in
        parent.children().iter().filter(|child| !known.iter().any(|(namespace, local)| child.is(namespace, local)))
    {
        let local = child.name.local;
        let is_near = |name: &str| {
            name.len().abs_diff(local.len()) <= 2
                && strsim::osa_distance(&name.to_ascii_lowercase(), &local.to_ascii_lowercase()) <= 2
        };
        if let Some((namespace, _)) = known.iter().find(|(_, name)| *name == local) {
            warnings.push(child.error(format!("<{local}> is ignored: it is not in the namespace {namespace}")));
        } else if let Some((_, meant)) = known.iter().find(|(_, name)| is_near(name)) {
            warnings.push(child.error(format!("<{local}> is ignored; did you mean <{meant}>?")));
        }
    }
}
