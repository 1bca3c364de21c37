//! The stored records of far memory. The field names of the `*Record` types are part of the
//! image format.

use pcmdimm_media::{HotLine, Storage, WearCell, WearTotals};
use pcmdimm_units::{LINE_SIZE, Time};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use super::array::AgingHistory;
use crate::Config;
use crate::lifetime::{LifetimeAssumption, LifetimeProjection};
use crate::records::{RecordError, RecordSlot};

/// The state of far memory that survives a power cycle, besides its tables.
pub(crate) struct FarState {
    pub history: AgingHistory,
    pub patrol_page: u64,
    /// Whether the wear leveler moves blocks only within their channel.
    pub levels_by_channel: bool,
    pub projection: Option<LifetimeProjection>,
    pub wear_totals: WearTotals,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct FarRecord {
    history: HistoryRecord,
    patrol_page: u64,
    /// Absent in the oldest images, whose leveler moves blocks between channels.
    #[serde(default)]
    by_channel: bool,
    projection: Option<ProjectionRecord>,
    /// The oldest images have this instead of `projection`.
    #[serde(skip_serializing)]
    unevenness: Option<UnevennessRecord>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct HistoryRecord {
    age: u64,
    writes: u64,
    wear: f64,
    spares_used: u64,
    /// Sums in the oldest images, which the write counts supersede.
    #[serde(rename = "programmed", skip_serializing)]
    _programmed: Option<IgnoredAny>,
    #[serde(rename = "extra_wear", skip_serializing)]
    _extra_wear: Option<IgnoredAny>,
}

/// Lifetimes in years. JSON stores infinity as null.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct ProjectionRecord {
    best: Option<f64>,
    low: Option<f64>,
    high: Option<f64>,
    ideal: Option<f64>,
    failure: Option<f64>,
    #[serde(rename = "premises")]
    assumptions: Vec<LifetimeAssumption>,
    endurance: f64,
}

/// `weighted / lines` is the ratio of the highest expected write count to the mean.
#[derive(Deserialize)]
struct UnevennessRecord {
    lines: f64,
    weighted: f64,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct WearTotalsRecord {
    lines_written: u64,
    map: Vec<WearCellRecord>,
    hottest: [HotLineRecord; 8],
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct WearCellRecord {
    max_writes: u32,
    total_writes: u64,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct HotLineRecord {
    address: u64,
    writes: u32,
}

impl FarState {
    /// Loads the state from `storage`, or returns that of a new module if there is none.
    /// `powered_time` is needed to convert the records of the oldest images.
    pub(crate) fn load(
        config: &Config,
        powered_time: Time,
        storage: &mut dyn Storage,
    ) -> Result<Self, RecordError> {
        let totals: Option<WearTotalsRecord> = RecordSlot::WearTotals.load_record(storage)?;
        let mut state = Self {
            history: AgingHistory::default(),
            patrol_page: 0,
            levels_by_channel: true,
            projection: None,
            wear_totals: totals.map(WearTotals::from).unwrap_or_default(),
        };
        let Some(record) = RecordSlot::Far.load_record::<FarRecord>(storage)? else {
            return Ok(state);
        };
        state.history = AgingHistory {
            age_ticks: record.history.age,
            aged_writes: record.history.writes,
            aged_wear: record.history.wear,
            spares_used: record.history.spares_used,
        };
        state.patrol_page = record.patrol_page;
        state.levels_by_channel = record.by_channel;
        state.projection = match record.projection {
            Some(projection) => Some(projection.into()),
            None => record
                .unevenness
                .and_then(|unevenness| unevenness.to_projection(config, &state, powered_time)),
        };
        Ok(state)
    }

    /// Writes the state to the controller's registers in `storage`.
    pub(crate) fn store(self, storage: &mut dyn Storage) {
        let history = HistoryRecord {
            age: self.history.age_ticks,
            writes: self.history.aged_writes,
            wear: self.history.aged_wear,
            spares_used: self.history.spares_used,
            _programmed: None,
            _extra_wear: None,
        };
        let record = FarRecord {
            history,
            patrol_page: self.patrol_page,
            by_channel: self.levels_by_channel,
            projection: self.projection.map(Into::into),
            unevenness: None,
        };
        RecordSlot::Far.store_record(storage, &record);
        RecordSlot::WearTotals.store_record(storage, &WearTotalsRecord::from(self.wear_totals));
    }
}

impl UnevennessRecord {
    /// Extrapolates the wear in `state`, accumulated over `powered_time`, to a lifetime. Returns
    /// `None` if there were no writes, or no time has passed.
    fn to_projection(
        &self,
        config: &Config,
        state: &FarState,
        powered_time: Time,
    ) -> Option<LifetimeProjection> {
        let endurance = config.media.to_effective().endurance - state.history.aged_wear;
        let years = powered_time.as_years_f64();
        let totals = &state.wear_totals;
        let mean_writes = totals.total_writes() / (config.capacity().bytes() / LINE_SIZE) as f64;
        let max_writes = f64::from(totals.hottest[0].writes);
        let expected_max_writes = if self.lines > 0.0 {
            mean_writes * self.weighted / self.lines
        } else {
            max_writes
        };
        let years_until_worn = |writes: f64| endurance.max(0.0) / writes * years;
        (expected_max_writes > 0.0 && mean_writes > 0.0 && years > 0.0).then(|| {
            LifetimeProjection {
                best: years_until_worn(expected_max_writes),
                low: years_until_worn(max_writes.max(expected_max_writes)),
                high: Some(years_until_worn(mean_writes.min(expected_max_writes))),
                ideal: years_until_worn(mean_writes),
                failure: None,
                assumptions: vec![LifetimeAssumption::EarlierRun],
                endurance,
            }
        })
    }
}

impl From<ProjectionRecord> for LifetimeProjection {
    fn from(record: ProjectionRecord) -> Self {
        Self {
            best: record.best.unwrap_or(f64::INFINITY),
            low: record.low.unwrap_or(f64::INFINITY),
            high: record.high,
            ideal: record.ideal.unwrap_or(f64::INFINITY),
            failure: record.failure,
            assumptions: record.assumptions,
            endurance: record.endurance,
        }
    }
}

impl From<LifetimeProjection> for ProjectionRecord {
    fn from(projection: LifetimeProjection) -> Self {
        Self {
            best: Some(projection.best),
            low: Some(projection.low),
            high: projection.high,
            ideal: Some(projection.ideal),
            failure: projection.failure,
            assumptions: projection.assumptions,
            endurance: projection.endurance,
        }
    }
}

impl From<WearTotalsRecord> for WearTotals {
    fn from(record: WearTotalsRecord) -> Self {
        let to_cell = |cell: WearCellRecord| WearCell {
            max_writes: cell.max_writes,
            total_writes: cell.total_writes,
        };
        Self {
            lines_written: record.lines_written,
            map: record.map.into_iter().map(to_cell).collect(),
            hottest: record
                .hottest
                .map(|HotLineRecord { address, writes }| HotLine { address, writes }),
        }
    }
}

impl From<WearTotals> for WearTotalsRecord {
    fn from(totals: WearTotals) -> Self {
        let to_record = |cell: WearCell| WearCellRecord {
            max_writes: cell.max_writes,
            total_writes: cell.total_writes,
        };
        Self {
            lines_written: totals.lines_written,
            map: totals.map.into_iter().map(to_record).collect(),
            hottest: totals
                .hottest
                .map(|HotLine { address, writes }| HotLineRecord { address, writes }),
        }
    }
}
