//! Ranges of hashes: who owns them, and which changed owner.

use std::sync::Arc;

use axum::Json;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::extract::{Path, Query};
use super::{Control, ProblemDetails, State, off_thread, timestamp};
use crate::fleet::{Cause, Change, MovedRange, Plan};
use crate::ring::{KeyHash, Ring, RingError, Survey};
use crate::sync::lock;

const DEFAULT_LIMIT: usize = 1000;
const MAX_LIMIT: usize = 100_000;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub(super) struct Page {
    /// The hash to begin at, such as the `next` of the page before.
    #[param(pattern = "^[0-9a-fA-F]{16}$")]
    start: Option<String>,
    /// The most ranges to return. The default is 1,000.
    #[param(minimum = 1, maximum = 100_000)]
    limit: Option<usize>,
}

impl Page {
    fn check(&self) -> Result<(KeyHash, usize), ProblemDetails> {
        let start = self.start.as_deref().map_or(Some(0), |hex| {
            let is_hash = hex.len() == 16 && hex.bytes().all(|digit| digit.is_ascii_hexdigit());
            u64::from_str_radix(hex, 16).ok().filter(|_| is_hash)
        });
        match (start, self.limit.unwrap_or(DEFAULT_LIMIT)) {
            (Some(start), limit @ 1..=MAX_LIMIT) => Ok((KeyHash(start), limit)),
            (None, _) => Err(ProblemDetails::bad_request("start must be 16 hexadecimal digits")),
            _ => Err(ProblemDetails::bad_request(format!("limit must be from 1 to {MAX_LIMIT}"))),
        }
    }
}

#[derive(Serialize, ToSchema)]
pub(super) struct Arcs {
    /// If this differs between two pages, the ring changed in between.
    fingerprint: String,
    arcs: Vec<OwnedRange>,
    /// The `start` of the next page, or `null` on the last.
    #[schema(required)]
    next: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct OwnedRange {
    /// The first hash, as 16 hexadecimal digits.
    start: String,
    /// The last hash, which is included.
    end: String,
    #[schema(required)]
    owner: Option<String>,
}

/// The ring's ranges and their owners, in pages.
#[utoipa::path(
    get,
    path = "/v1/pools/{pool}/arcs",
    params(("pool" = String, Path), Page),
    responses((status = 200, description = "A page.", body = Arcs))
)]
pub(super) async fn arcs(
    control: State,
    Path(pool): Path<String>,
    Query(page): Query<Page>,
) -> Result<Json<Arcs>, ProblemDetails> {
    let (served, (start, limit)) = (control.pool(&pool)?, page.check()?);
    off_thread(move || {
        let ring = served.pool.ring();
        let survey = Survey::of(ring);
        let mut all = survey.arcs(start);
        let arcs = all.by_ref().take(limit).map(|(span, owner)| OwnedRange {
            start: span.first.to_string(),
            end: span.last.to_string(),
            owner: owner.map(|index| ring.name(index).into()),
        });
        let (arcs, next) = (arcs.collect(), all.next().map(|(span, _)| span.first.to_string()));
        Json(Arcs { fingerprint: served.pool.tiers().fingerprint(), arcs, next })
    })
    .await
}

#[derive(Serialize, ToSchema)]
pub(super) struct Changes {
    /// Newest first.
    changes: Vec<ChangeView>,
}

#[derive(Serialize, ToSchema)]
pub(super) struct ChangeView {
    /// Counts up from 1 in each pool, for the life of the process.
    id: u64,
    pool: String,
    #[schema(format = DateTime)]
    time: String,
    cause: Cause,
    previous_fingerprint: String,
    fingerprint: String,
    #[serde(flatten)]
    plan: Plan,
    /// Whether the seed or layout gave every key a new hash. Then there are no ranges.
    rehashed: bool,
    ranges: Vec<MovedRange>,
    /// The `start` of the next page of ranges, or `null` on the last.
    #[schema(required)]
    next: Option<String>,
}

impl ChangeView {
    fn new(change: &Change, (ranges, next): (Vec<MovedRange>, Option<KeyHash>)) -> Self {
        Self {
            id: change.id,
            pool: change.plan.name.clone(),
            time: timestamp(change.at),
            cause: change.cause,
            previous_fingerprint: change.previous_fingerprint.clone(),
            fingerprint: change.fingerprint.clone(),
            plan: change.plan.clone(),
            rehashed: change.rehashed,
            ranges,
            next: next.map(|hash| hash.to_string()),
        }
    }

    pub(super) fn first_page(change: &Change) -> Self {
        Self::new(change, change.first_page.clone())
    }
}

/// Recent changes of the ring, each with the first page of its moved ranges.
#[utoipa::path(
    get,
    path = "/v1/pools/{pool}/changes",
    params(("pool" = String, Path)),
    responses((status = 200, description = "The changes.", body = Changes))
)]
pub(super) async fn changes(
    control: State,
    Path(pool): Path<String>,
) -> Result<Json<Changes>, ProblemDetails> {
    let changes = control.pool(&pool)?.state.changes();
    Ok(Json(Changes {
        changes: changes.iter().map(|change| ChangeView::first_page(change)).collect(),
    }))
}

/// One change, with a page of its moved ranges.
#[utoipa::path(
    get,
    path = "/v1/pools/{pool}/changes/{id}",
    params(("pool" = String, Path), ("id" = u64, Path), Page),
    responses((status = 200, description = "The change.", body = ChangeView))
)]
pub(super) async fn change(
    control: State,
    Path((pool, id)): Path<(String, u64)>,
    Query(page): Query<Page>,
) -> Result<Json<ChangeView>, ProblemDetails> {
    let (start, limit) = page.check()?;
    let change = control.pool(&pool)?.state.changes().into_iter().find(|change| change.id == id);
    let change = change.ok_or_else(|| {
        ProblemDetails::not_found(format!("change {id} is not among the recent ones"))
    })?;
    off_thread(move || {
        let rings = RebuiltChange::of(change, &control).map_err(ProblemDetails::internal)?;
        Ok(Json(ChangeView::new(
            &rings.change,
            MovedRange::page(&Survey::of(&rings.before), &Survey::of(&rings.after), start, limit),
        )))
    })
    .await?
}

/// The rings of the change that was last paged through, since more pages will follow.
pub(super) struct RebuiltChange {
    change: Arc<Change>,
    before: Ring,
    after: Ring,
}

impl RebuiltChange {
    fn of(change: Arc<Change>, control: &Control) -> Result<Arc<Self>, RingError> {
        let mut last = lock(&control.rebuilt);
        if let Some(same) = last.as_ref().filter(|last| Arc::ptr_eq(&last.change, &change)) {
            return Ok(same.clone());
        }
        let (before, after) = (change.before[0].build()?, change.after[0].build()?);
        Ok(last.insert(Arc::new(Self { change, before, after })).clone())
    }
}
