//! Several traces share one module.

use pcmdimm_controller::{Config, Controller, Request, Size};
use pcmdimm_device::settings::TraceSettings;
use pcmdimm_media::{MemoryStorage, NullStorage};
use pcmdimm_trace::{CoreOutcome, MultiprogrammedReplay, Replay, WorkloadGenerator};
use pcmdimm_units::Time;

use crate::support::open_reader;

fn make_workload_replay(text: &str, seed: u64) -> Replay {
    Replay::new(WorkloadGenerator::new(&text.parse().unwrap(), seed))
}

fn make_module() -> Controller<NullStorage> {
    Controller::new(Config::default(), NullStorage).unwrap()
}

fn measure_slowdowns(texts: &[&str]) -> Vec<f64> {
    let all = || {
        MultiprogrammedReplay::new(
            (1..)
                .zip(texts)
                .map(|(seed, text)| make_workload_replay(text, seed)),
        )
    };
    let slowdown = |(core, shared): (usize, CoreOutcome)| {
        let alone = all().only_core(core).run(&mut make_module()).unwrap()[0].elapsed;
        shared.elapsed.as_ns_f64() / alone.as_ns_f64()
    };
    all()
        .run(&mut make_module())
        .unwrap()
        .into_iter()
        .enumerate()
        .map(slowdown)
        .collect()
}

#[test]
fn one_core_matches_single_replay() {
    for text in [
        "tpcc,count=3k",
        "chase,count=500,gap=30ns",
        "random,count=3k,writes=50%",
    ] {
        let mut single_module = make_module();
        let mut shared_module = make_module();
        let alone = make_workload_replay(text, 1)
            .warmup(100)
            .run(&mut single_module)
            .unwrap();
        let core = MultiprogrammedReplay::new([make_workload_replay(text, 1).warmup(100)])
            .run(&mut shared_module)
            .unwrap();
        assert_eq!(
            (&core[0].outcome, shared_module.statistics()),
            (&alone, single_module.statistics()),
            "{text}"
        );
        assert_eq!(
            core[0].elapsed.as_ns_f64(),
            single_module.statistics().elapsed_ns
        );
    }
}

#[test]
fn cores_that_each_saturate_the_module_share_it_equally() {
    for count in [2, 4] {
        for slowdown in measure_slowdowns(&vec!["random,count=5k,writes=30%"; count]) {
            assert!(
                (slowdown / count as f64 - 1.0).abs() < 0.06,
                "{slowdown} of {count}"
            );
        }
    }
}

#[test]
fn cores_that_are_mostly_idle_do_not_slow_each_other() {
    for slowdown in measure_slowdowns(&["random,count=300,gap=10us", "chase,count=300,gap=7us"]) {
        assert!((1.0..1.005).contains(&slowdown), "{slowdown}");
    }
}

#[test]
fn saturating_core_slows_chase_but_not_itself() {
    let slowdowns = measure_slowdowns(&["chase,count=100", "random,count=10k"]);
    assert!(
        (5.0..40.0).contains(&slowdowns[0]) && (1.0..1.03).contains(&slowdowns[1]),
        "{slowdowns:?}"
    );
}

#[test]
fn idle_core_does_not_delay_dependent_reads() {
    let chase = || Replay::new(open_reader("D 0x0\nD 0x10000\nD 0x20000\n").unwrap());
    let alone = MultiprogrammedReplay::new([chase()])
        .run(&mut make_module())
        .unwrap()[0]
        .elapsed;
    let idle_replay = Replay::new(open_reader("@1ms R 0x0\n").unwrap());
    let both = MultiprogrammedReplay::new([chase(), idle_replay])
        .run(&mut make_module())
        .unwrap();
    assert_eq!(both[0].elapsed, alone);
    assert_eq!(both[1].elapsed, Time::from_us(1000) + alone / 3);
}

#[test]
fn cores_have_separate_address_spaces() {
    let mut config = Config::default();
    config.far.size = Size::kib(64);
    let mut module = Controller::new(config, MemoryStorage::new()).unwrap();
    let traces =
        ["W 0x40 1 aa\n", "W 0x40 1 bb\n"].map(|text| Replay::new(open_reader(text).unwrap()));
    MultiprogrammedReplay::new(traces).run(&mut module).unwrap();
    let bytes = module.execute(Request::read(0, 64 << 10)).unwrap().data;
    assert_eq!(
        bytes
            .into_iter()
            .filter(|&byte| byte != 0)
            .collect::<Vec<_>>(),
        [0xaa, 0xbb]
    );
}

#[test]
fn bad_line_names_its_core() {
    let traces = ["R 0\n", "R 0\nR 0xZ\n"].map(|text| Replay::new(open_reader(text).unwrap()));
    let error = MultiprogrammedReplay::new(traces)
        .run(&mut make_module())
        .unwrap_err()
        .to_string();
    assert!(error.starts_with("core 1: line 2"), "{error}");
}

fn make_timed_replay(period_ns: u64, count: u64) -> Replay {
    let line = |n: u64| format!("@{}ns R {}\n", n * period_ns, n * 8256);
    Replay::new(open_reader((1..=count).map(line).collect::<String>()).unwrap())
}

#[test]
fn credit_wait_is_attributed_to_waiting_core() {
    let mut config = Config::default();
    config.link.write_credits = 4;
    let mut module = Controller::new(config, NullStorage).unwrap();
    MultiprogrammedReplay::new([
        make_workload_replay("random,count=3k,writes=1", 1),
        make_timed_replay(1000, 100),
    ])
    .run(&mut module)
    .unwrap();
    let requests = module.statistics().requests;
    assert!(requests.write.wait_ns.mean > 10.0 && requests.read.wait_ns.max == 0.0);
}

#[test]
fn timed_core_does_not_fall_behind_while_another_warms_up() {
    let mut module = make_module();
    let both = MultiprogrammedReplay::new([
        make_timed_replay(1000, 200).warmup(100),
        make_timed_replay(9000, 200).warmup(100),
    ]);
    let elapsed = both.run(&mut module).unwrap()[0].elapsed.as_ns_f64();
    assert!((100_000.0..100_200.0).contains(&elapsed), "{elapsed}");
    assert_eq!(module.statistics().requests.read.wait_ns.max, 0.0);
}

#[test]
fn hit_delays_count_at_trace_end_and_after_out_of_order_hit() {
    let mut settings = TraceSettings::default();
    settings.force_cpu_cache = true;
    for text in [
        "R 0\n+1ms R 0\n+1ms R 0\n",
        "@1us R 0\n+1ms R 4096\n@2us R 0\n+1ms R 8192\n",
    ] {
        let replay = || Replay::new(open_reader(text).unwrap()).settings(&settings);
        let core = MultiprogrammedReplay::new([replay()])
            .run(&mut make_module())
            .unwrap();
        let mut alone = make_module();
        replay().run(&mut alone).unwrap();
        assert_eq!(core[0].elapsed, alone.now());
        assert!(
            (2e6..2.002e6).contains(&alone.now().as_ns_f64()),
            "{text}: {}",
            alone.now()
        );
    }
}

#[test]
fn more_traces_than_pages_is_an_error() {
    let replays = (0..5).map(|seed| make_workload_replay("random,count=1", seed));
    let error = MultiprogrammedReplay::new(replays)
        .run(&mut crate::spy::make_small_spy())
        .unwrap_err();
    assert!(
        matches!(error, pcmdimm_trace::TraceError::TooFewPages { count: 5 }),
        "{error}"
    );
}
