//! Link timing: when a request reaches the module, and when its response reaches the host.

use pcmdimm_media::Interleave;
use pcmdimm_units::{LINE_SIZE, Rate, Time};

use super::{Kind, LinkConfig};
use crate::{Config, TransactionRecord};

/// A [`Rate`] in fixed point, which converts bytes to time without a division.
#[derive(Clone, Copy, Debug)]
pub(crate) struct TransferRate {
    /// Has `FRACTION_BITS` fractional bits. It is 0 for an unlimited rate.
    ticks_per_byte: u64,
}

impl TransferRate {
    const FRACTION_BITS: u32 = 24;

    pub(crate) fn new(rate: Rate) -> Self {
        Self {
            ticks_per_byte: rate.get_transfer_time(1 << Self::FRACTION_BITS).ticks(),
        }
    }

    /// The time to transfer `byte_count` bytes, rounded to the nearest tick.
    #[inline(always)]
    pub(crate) fn time_for(self, byte_count: u64) -> Time {
        let scaled_ticks = u128::from(self.ticks_per_byte) * u128::from(byte_count);
        let half_tick = 1 << (Self::FRACTION_BITS - 1);
        Time::from_ticks(((scaled_ticks + half_tick) >> Self::FRACTION_BITS) as u64)
    }
}

/// The state of one channel's link.
#[derive(Clone, Copy, Default)]
struct ChannelLink {
    /// When the direction from the host to the module is next free.
    inbound_free_time: Time,
    /// When the direction from the module to the host is next free.
    outbound_free_time: Time,
    /// When the latest request arrives. No later request may arrive before it.
    last_arrival: Time,
    /// When the latest write burst ends, unless another write extends it.
    burst_end: Option<Time>,
}

impl ChannelLink {
    /// Adds `line_count` lines, which are ready at `now`, to the current write burst or to a new
    /// one. Returns when the last of them starts.
    #[inline(always)]
    fn schedule_write_lines(&mut self, now: Time, line_count: u64, config: &LinkConfig) -> Time {
        let first_start = match self.burst_end {
            Some(end) if now <= end => end,
            Some(end) => now.max(end + config.turnaround),
            None => now,
        };
        let last_start = first_start + config.write_interval * line_count.saturating_sub(1);
        self.burst_end = Some(last_start + config.write_interval);
        last_start
    }

    /// Delays the end of a write burst in progress, for a read of `line_count` lines at `now`.
    #[inline(always)]
    fn extend_write_burst(&mut self, now: Time, line_count: u64, config: &LinkConfig) {
        if let Some(end) = &mut self.burst_end
            && now <= *end
        {
            *end += config.read_interval * line_count;
        }
    }
}

/// The links of all channels. Messages in one direction of a link stay in order.
pub(crate) struct Links {
    links: Vec<ChannelLink>,
    interleave: Interleave,
    rate: TransferRate,
    /// Whether `link.write_interval` or `link.turnaround` delays writes.
    has_write_bursts: bool,
    pub config: LinkConfig,
    rng: fastrand::Rng,
}

impl Links {
    pub(crate) fn new(config: &Config) -> Self {
        let link = &config.link;
        Self {
            interleave: config.channel_interleave(),
            links: vec![ChannelLink::default(); config.channels as usize],
            rate: TransferRate::new(link.bandwidth),
            has_write_bursts: link.write_interval + link.turnaround > Time::ZERO,
            config: link.clone(),
            rng: fastrand::Rng::with_seed(config.seed ^ u64::from_le_bytes(*b"link err")),
        }
    }

    /// Whether data takes time on a link, so that responses can queue for it.
    #[inline(always)]
    pub(crate) fn has_bandwidth_limit(&self) -> bool {
        self.rate.ticks_per_byte > 0
    }

    /// Reserves the links for sending `request` at `now`, each part over its channel's link.
    /// Returns the time at which all parts have arrived and `lookup_latency` has passed.
    #[inline(always)]
    pub(crate) fn send_request(
        &mut self,
        now: Time,
        request: &TransactionRecord,
        lookup_latency: Time,
    ) -> Time {
        let delay = self.config.latency + lookup_latency;
        match &mut self.links[..] {
            [link] if request.kind.is_read_or_write() && !self.has_write_bursts => {
                link.inbound_free_time = now.max(link.inbound_free_time);
                if self.rate.ticks_per_byte > 0 && request.kind != Kind::Read {
                    link.inbound_free_time += self.rate.time_for(request.len);
                }
                link.last_arrival = link.last_arrival.max(link.inbound_free_time + delay);
                link.last_arrival
            }
            _ => self.send_general_request(now, request, delay),
        }
    }

    /// The slow path of `send_request`, for several channels, write bursts, or a request that is
    /// neither a read nor a write. Returns the arrival time, which is at least `delay` after the
    /// last byte is sent.
    #[inline(never)]
    fn send_general_request(
        &mut self,
        now: Time,
        request: &TransactionRecord,
        delay: Time,
    ) -> Time {
        if matches!(request.kind, Kind::Flush | Kind::Fence) {
            return self.send_barrier(now, delay);
        }
        let has_payload = request.kind.is_write();
        let rate = self.rate;
        let config = &self.config;
        let joins_burst = has_payload && self.has_write_bursts;
        let send_part = |link: &mut ChannelLink, byte_count: u64| {
            let line_count = byte_count.div_ceil(LINE_SIZE);
            let payload_time = rate.time_for(byte_count * u64::from(has_payload));
            link.inbound_free_time = now.max(link.inbound_free_time) + payload_time;
            if joins_burst {
                let last_start = link.schedule_write_lines(now, line_count, config);
                let last_end = last_start + rate.time_for(LINE_SIZE);
                link.inbound_free_time = link.inbound_free_time.max(last_end);
            } else if !has_payload {
                link.extend_write_burst(now, line_count, config);
            }
            link.last_arrival = link.last_arrival.max(link.inbound_free_time + delay);
            link.last_arrival
        };
        if let [link] = &mut self.links[..] {
            return send_part(link, request.len);
        }
        let parts = || {
            self.interleave
                .bytes_per_channel(request.address, request.len)
        };
        let arrival = parts()
            .map(|(channel, byte_count)| send_part(&mut self.links[channel], byte_count))
            .max()
            .unwrap_or(now);
        for (channel, _) in parts() {
            self.links[channel].last_arrival = arrival;
        }
        arrival
    }

    /// Sends a flush or a fence, which is ordered against the requests of every channel. Returns
    /// when it arrives.
    fn send_barrier(&mut self, now: Time, delay: Time) -> Time {
        let links = || self.links.iter();
        let sent = links()
            .map(|link| link.inbound_free_time)
            .fold(now, Time::max);
        let arrival = links()
            .map(|link| link.last_arrival)
            .fold(sent + delay, Time::max);
        for link in &mut self.links {
            link.inbound_free_time = sent;
            link.last_arrival = arrival;
        }
        arrival
    }

    /// Sends the data of `read`, and returns when all of it has reached the host.
    #[inline(always)]
    pub(crate) fn send_read_data(&mut self, now: Time, read: &TransactionRecord) -> Time {
        let [link] = &mut self.links[..] else {
            return self.send_interleaved_read_data(now, read);
        };
        link.outbound_free_time = now.max(link.outbound_free_time) + self.rate.time_for(read.len);
        link.outbound_free_time + self.config.latency
    }

    /// Sends each channel's part of the data of `read` over that channel's link, and returns when
    /// the last part has reached the host.
    #[inline(never)]
    fn send_interleaved_read_data(&mut self, now: Time, read: &TransactionRecord) -> Time {
        let mut sent = now;
        for (channel, byte_count) in self.interleave.bytes_per_channel(read.address, read.len) {
            let free_time = &mut self.links[channel].outbound_free_time;
            *free_time = now.max(*free_time) + self.rate.time_for(byte_count);
            sent = sent.max(*free_time);
        }
        sent + self.config.latency
    }

    /// Decides at random, by `link.error_rate`, whether the request just sent causes a link error.
    #[inline(always)]
    pub(crate) fn sample_link_error(&mut self) -> bool {
        self.config.error_rate > 0.0 && self.rng.f64() < self.config.error_rate
    }

    /// Drops all messages in transit, and keeps the links down until `up_time`.
    pub(crate) fn restart_at(&mut self, up_time: Time) {
        self.links.fill(ChannelLink {
            inbound_free_time: up_time,
            outbound_free_time: up_time,
            last_arrival: up_time,
            burst_end: None,
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn write_bursts_observe_the_write_interval_read_interval_and_turnaround() {
        let ns = Time::from_ns;
        let config = LinkConfig {
            write_interval: ns(30),
            read_interval: ns(10),
            turnaround: ns(100),
            ..LinkConfig::default()
        };
        let mut link = ChannelLink::default();
        assert_eq!(link.schedule_write_lines(ns(0), 1, &config), ns(0));
        assert_eq!(link.schedule_write_lines(ns(5), 2, &config), ns(60));
        link.extend_write_burst(ns(10), 2, &config);
        assert_eq!(link.schedule_write_lines(ns(15), 1, &config), ns(110));
        // The burst ends at 140 ns, so this read delays nothing.
        link.extend_write_burst(ns(150), 1, &config);
        assert_eq!(link.schedule_write_lines(ns(160), 1, &config), ns(240));
        assert_eq!(link.schedule_write_lines(ns(1000), 1, &config), ns(1000));
    }
}
