//! The routes about group documents and user profiles.

use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::{Path, Query, State};
use axum::http::{HeaderMap, HeaderName, StatusCode, header};
use axum::response::IntoResponse;
use axum::{Extension, Json};
use serde::Deserialize;
use serde_json::{Value, json};

use super::AdminState;
use super::reply::{self, ApiError, ApiResult, Audited, ListPage, Listing};
use crate::admin::{Admin, lock};
use crate::base::encoding::decode;
use crate::base::xml;
use crate::directory::{Group, Id};
use crate::store::{DocumentContent, DocumentKind, Edit, Origin, Precondition, StoredDocument, Version};

const SOURCE: HeaderName = HeaderName::from_static("muster-source");
/// An answer has no more warnings than this.
const MAX_WARNINGS: usize = 100;

/// Where the document in force comes from. Each wins over those below it.
enum DocumentSource {
    Api,
    Gms(Arc<str>),
    File(Origin),
}

impl DocumentSource {
    fn of(admin: &Admin, kind: DocumentKind, id: &Id) -> Option<(DocumentSource, Version)> {
        let (snapshots, origins) = (admin.node.store.snapshots(), &admin.settings().origins);
        let fetched = || {
            let xml = snapshots.fetched(id).filter(|_| kind == DocumentKind::Group)?;
            Some((DocumentSource::Gms(xml.clone()), Version::of(&*xml)))
        };
        let files = if kind == DocumentKind::Group { &origins.groups } else { &origins.profiles };
        let filed = || files.get(id).map(|origin| (DocumentSource::File(origin.clone()), origin.version));
        snapshots.stored_version(kind, id).map(|version| (DocumentSource::Api, version)).or_else(fetched).or_else(filed)
    }

    fn name(&self) -> &'static str {
        match self {
            DocumentSource::Api => "api",
            DocumentSource::Gms(_) => "gms",
            DocumentSource::File(_) => "file",
        }
    }

    fn name_of(admin: &Admin, kind: DocumentKind, id: &Id) -> &'static str {
        DocumentSource::of(admin, kind, id).map_or("file", |(source, _)| source.name())
    }
}

#[derive(Deserialize)]
pub struct GroupSelection {
    temporary: Option<bool>,
}

pub async fn groups(
    State(admin): AdminState,
    Query(listing): Query<Listing>,
    Query(selection): Query<GroupSelection>,
) -> ApiResult<ListPage<Value>> {
    let (directory, search) = (admin.directory(), listing.search()?);
    let is_called =
        |id: &Id, name: &Option<Box<str>>| search.finds(id.as_str()) || name.iter().any(|name| search.finds(name));
    let is_sought = |group: &&Group| {
        selection.temporary.is_none_or(|temporary| group.is_temporary() == temporary)
            && (is_called(&group.id, &group.display_name)
                || group.members().any(|(_, member)| is_called(&member.id, &member.display_name)))
    };
    let page = listing.page_of(directory.groups().map(Arc::as_ref).filter(is_sought), |group| group.id.as_str())?;
    Ok(page.map(|group| {
        json!({
            "id": group.id,
            "name": group.display_name,
            "members": group.len() - group.constituents.len(),
            "constituents": group.constituents,
            "disabled": group.disabled,
            "source": DocumentSource::name_of(&admin, DocumentKind::Group, &group.id),
        })
    }))
}

pub async fn profiles(State(admin): AdminState, Query(listing): Query<Listing>) -> ApiResult<ListPage<Value>> {
    let (directory, search) = (admin.directory(), listing.search()?);
    let sought = directory.profiles().filter(|profile| search.finds(profile.user.as_str()));
    Ok(listing.page_of(sought, |profile| profile.user.as_str())?.map(|profile| {
        let source = DocumentSource::name_of(&admin, DocumentKind::Profile, &profile.user);
        json!({ "id": profile.user, "disabled": !profile.enabled, "source": source })
    }))
}

fn absent(id: &Id) -> ApiError {
    ApiError::not_found(format_args!("there is no document for {id}"))
}

fn etag(version: Version) -> [(HeaderName, String); 1] {
    [(header::ETAG, format!("\"{version}\""))]
}

/// Whether a conditional header names the version in force. `None` if there is no such header (RFC 9110 13.1).
fn names(headers: &HeaderMap, name: HeaderName, current: Option<Version>) -> Option<bool> {
    // A proxy that compresses makes a tag weak, but it still stands for the one version.
    let is_current = |tag: &str| tag == "*" || tag.trim_start_matches("W/").trim_matches('"').parse().ok() == current;
    let mut tags = headers.get_all(&name).into_iter().flat_map(|value| value.to_str().unwrap_or_default().split(','));
    headers.contains_key(&name).then(|| current.is_some() && tags.any(|tag| is_current(tag.trim())))
}

/// Checks If-Match and If-None-Match, and returns the precondition that keeps them true at the moment of writing.
fn expectation(headers: &HeaderMap, current: Option<&(DocumentSource, Version)>) -> ApiResult<Precondition> {
    let version = current.map(|(_, version)| *version);
    let refuse = |cause| Err(ApiError::new(StatusCode::PRECONDITION_FAILED, cause));
    match (names(headers, header::IF_MATCH, version), names(headers, header::IF_NONE_MATCH, version), current) {
        (Some(false), ..) => refuse("the document has changed since it was read"),
        (_, Some(true), _) => refuse("there is such a document already"),
        (None, None, _) => Ok(Precondition::Any),
        (.., Some((DocumentSource::Api, version))) => Ok(Precondition::Version(*version)),
        _ => Ok(Precondition::Absent),
    }
}

pub async fn get(
    State(admin): AdminState,
    Extension(kind): Extension<DocumentKind>,
    Path(id): Path<Id>,
    headers: HeaderMap,
) -> ApiResult {
    let (source, version) = DocumentSource::of(&admin, kind, &id).ok_or_else(|| absent(&id))?;
    if names(&headers, header::IF_NONE_MATCH, Some(version)) == Some(true) {
        return Ok((StatusCode::NOT_MODIFIED, etag(version)).into_response());
    }
    let xml = match &source {
        DocumentSource::Api => admin.node.store.get(kind, &id)?.ok_or_else(|| absent(&id))?.1,
        DocumentSource::Gms(xml) => xml.to_string(),
        DocumentSource::File(origin) => {
            let cause = || format!("{} has changed since it was loaded; reload first", origin.path.display());
            origin.read().ok_or_else(|| ApiError::conflict(cause()))?
        }
    };
    let about = [(header::CONTENT_TYPE, "application/xml; charset=utf-8"), (SOURCE, source.name())];
    Ok((etag(Version::of(&xml)), about, xml).into_response())
}

/// Parses a document. `place` is put in front of each error and warning, to say which document of a batch it is about.
fn parse(kind: DocumentKind, xml: String, place: &str, warnings: &mut Vec<String>) -> ApiResult<StoredDocument> {
    let located = |fault: xml::XmlError| format!("{place}line {}: {}", fault.line, fault.cause);
    let parsed = StoredDocument::parse(kind, xml).map_err(|fault| ApiError::bad_request(located(fault)))?;
    warnings.extend(parsed.warnings.into_iter().take(MAX_WARNINGS - warnings.len()).map(located));
    Ok(parsed.value)
}

fn store(admin: &Admin, documents: Vec<StoredDocument>, expect: Precondition) -> ApiResult<()> {
    if admin.node.store.snapshots().settings().mcptt.is_none() {
        return Err(ApiError::conflict("the configuration has no [mcptt], so documents would have no effect"));
    }
    let mut directory = admin.directory();
    for document in &documents {
        if let DocumentContent::Group(group) = document.content()
            && (group.is_temporary() || directory.group(group.id.as_bytes()).is_some_and(|old| old.is_temporary()))
        {
            directory.check_nesting(group).map_err(ApiError::conflict)?;
            Arc::make_mut(&mut directory).insert_group(group.clone());
        }
    }
    admin.node.store.edit(documents.into_iter().map(|document| Edit::Put(document, expect)).collect())?;
    Ok(())
}

pub async fn put(
    State(admin): AdminState,
    Extension(kind): Extension<DocumentKind>,
    Path(id): Path<Id>,
    headers: HeaderMap,
    body: Bytes,
) -> ApiResult<impl IntoResponse> {
    let xml = decode(&body).map_err(|(line, cause)| ApiError::bad_request(format_args!("line {line}: {cause}")))?;
    let mut warnings = Vec::new();
    let document = parse(kind, xml, "", &mut warnings)?;
    if *document.id() != id {
        return Err(ApiError::bad_request(format_args!(
            "the document is for {}, and the path for {id}",
            document.id()
        )));
    }
    let _alone = lock(&admin.editing);
    let (current, version) = (DocumentSource::of(&admin, kind, &id), document.version());
    store(&admin, vec![document], expectation(&headers, current.as_ref())?)?;
    let (status, detail) = match current {
        Some((source, old)) => (StatusCode::OK, format!("version {version} replaces {old} ({})", source.name())),
        None => (StatusCode::CREATED, format!("version {version}")),
    };
    Ok((status, etag(version), Audited::detail(detail), Json(json!({ "id": id, "warnings": warnings }))))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct DocumentBatch {
    documents: Vec<String>,
}

pub async fn put_many(
    State(admin): AdminState,
    Extension(kind): Extension<DocumentKind>,
    body: Bytes,
) -> ApiResult<impl IntoResponse> {
    let (batch, mut warnings) = (reply::json::<DocumentBatch>(&body)?, Vec::new());
    let parse = |(number, xml)| parse(kind, xml, &format!("document {number}, "), &mut warnings);
    let documents = (1..).zip(batch.documents).map(parse).collect::<ApiResult<Vec<_>>>()?;
    let _alone = lock(&admin.editing);
    let replaced =
        documents.iter().filter(|document| DocumentSource::of(&admin, kind, document.id()).is_some()).count();
    let created = documents.len() - replaced;
    let first: Vec<_> = documents.iter().take(10).map(StoredDocument::id).collect();
    let detail = Audited::detail(format_args!("{created} created and {replaced} replaced, from {first:?}"));
    store(&admin, documents, Precondition::Any)?;
    Ok((detail, Json(json!({ "created": created, "replaced": replaced, "warnings": warnings }))))
}

pub async fn delete(
    State(admin): AdminState,
    Extension(kind): Extension<DocumentKind>,
    Path(id): Path<Id>,
    headers: HeaderMap,
) -> ApiResult<impl IntoResponse> {
    let _alone = lock(&admin.editing);
    let current = DocumentSource::of(&admin, kind, &id).ok_or_else(|| absent(&id))?;
    let owner = match &current.0 {
        DocumentSource::Api => {
            admin.node.store.edit(vec![Edit::Delete(kind, id, expectation(&headers, Some(&current))?)])?;
            return Ok((StatusCode::NO_CONTENT, Audited::detail(format_args!("version {}", current.1)), ()));
        }
        DocumentSource::Gms(_) => "the group management server".into(),
        DocumentSource::File(origin) => origin.path.display().to_string(),
    };
    Err(ApiError::conflict(format_args!("{id} comes from {owner}, and can be removed only there")))
}
