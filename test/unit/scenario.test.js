import { expect } from 'chai';
import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { UsageError } from '../../src/util/errors.js';
import { GiB, MiB } from '../../src/util/units.js';
import { parseHosts, parseSeed } from '../../src/sim/sizing/limits.js';
import { loadScenario } from '../../src/sim/sizing/load.js';
import { eachInSandbox, ROOT } from '../support/processes.js';
import { failureOf, forEachSeed } from '../support/seeds.js';

const ONE_DISK = 'time,disk,write_bytes\n100,a,1000\n200,a,0\n300,a,70001\n';

const written = ({ disks }, seconds) => disks.reduce((sum, { workload }) => sum + workload.bytesBefore(seconds), 0);
const hostsOf = ({ disks }) => disks.map(({ host }) => host);
const curve = ({ workload }, seconds, step = 1) =>
  Array.from({ length: seconds / step + 1 }, (_, index) => workload.bytesBefore(index * step));

describe('a scenario', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));
  const save = (name, contents) => {
    writeFileSync(box.path(name), contents);
    return box.path(name);
  };
  const load = (contents, choices) => loadScenario({ file: save('s.yaml', contents), traces: [], ...choices });
  const problem = async (contents, choices) => {
    const error = await failureOf(load(contents, choices));
    expect(error).to.be.instanceOf(UsageError);
    return error.message.replaceAll(box.path('s.yaml, '), '');
  };

  it('that is shipped writes whole bytes that start at 0, never fall and stop at the end', async () => {
    const directory = join(ROOT, 'config/scenarios');
    for (const name of readdirSync(directory)) {
      const scenario = await loadScenario({ file: join(directory, name), traces: [] });
      const { disks, durationSeconds } = scenario;
      for (const disk of disks) {
        const totals = curve(disk, durationSeconds, 7.3);
        expect(totals.every((it, at) => Number.isInteger(it) && (at ? it >= totals[at - 1] : it === 0))).to.equal(true);
      }
      expect(written(scenario, 2 * durationSeconds)).to.equal(written(scenario, durationSeconds));
    }
  });

  it('is built in, runs on any number of hosts, and depends only on its seed', async () => {
    const curves = async (seed) => (await loadScenario({ traces: [], seed })).disks.map((it) => curve(it, 7200, 60));
    expect(await curves(7)).to.deep.equal(await curves(7));
    expect(await curves(7)).not.to.deep.equal(await curves(8));
    expect(new Set(hostsOf(await loadScenario({ traces: [] }))).size).to.equal(6);
    expect(new Set(hostsOf(await loadScenario({ traces: [], hosts: 1 }))).size).to.equal(1);
  });

  it("has the agent's defaults, and lets flags override the file", async () => {
    const plain = await load('disks: [{}]');
    expect(plain).to.include({ name: 's', seed: 1, hosts: 1, durationSeconds: 3600, poolBytes: 4 * GiB });
    expect(plain.destage).to.deep.equal({ windowMs: 900_000, maxAgeMs: 3_600_000, rejoinBytes: 16 * MiB });
    expect(plain.datastores).to.deep.equal([{ name: 'main', maxRate: Infinity, speed: Infinity }]);
    const flags = { hosts: 3, poolBytes: GiB, seed: 0 };
    const file = 'hosts: 9\nseed: 5\nstagingSize: 8G\ndestage: { window: 1h }\ndisks: [{}]';
    const overridden = await load(file, { ...flags, windowMs: 1000 });
    expect(overridden).to.include(flags);
    expect(overridden.destage).to.include({ windowMs: 1000, maxAgeMs: 4000 });
    expect(hostsOf(overridden)).to.deep.equal([0, 1, 2]);
  });

  it('deals disks out over the hosts, unless a group names one', async () => {
    const groups = '[{ count: 2 }, { count: 2, host: host3, datastore: b }, { count: 2 }]';
    const scenario = await load(`hosts: 3\ndatastores: { a: {}, b: { speed: 1M/s } }\ndisks: ${groups}`);
    expect(hostsOf(scenario)).to.deep.equal([0, 1, 2, 2, 2, 0]);
    expect(scenario.disks.map(({ datastore }) => datastore)).to.deep.equal([0, 0, 1, 1, 0, 0]);
  });

  it('writes what each workload says, when it says', () =>
    forEachSeed(5, async (seed) => {
      const group = (keys) => load(`duration: 2d\ndisks: [{ count: 20, ${keys} }]`, { seed });
      expect(written(await group('rate: 1MiB/s'), 100)).to.be.closeTo(2000 * MiB, 20);

      const storm = await group('workload: boot storm, at: 10m, spread: 2m, for: 1m, size: 1G');
      expect(written(storm, 600)).to.equal(0);
      expect(written(storm, 660)).to.be.within(1, 19 * GiB);
      for (const seconds of [780, 172_800]) expect(written(storm, seconds)).to.be.closeTo(20 * GiB, 20);

      const backup = await group('workload: nightlyBackup, at: 2h, size: 1G');
      const byHour = [2, 3, 26, 27].map((hours) => Math.round(written(backup, hours * 3600) / MiB));
      expect(byHour).to.deep.equal([0, 20_480, 20_480, 40_960]);

      const bursts = await group('workload: bursts, size: 1G, for: 10s, every: 10m');
      expect(written(bursts, 172_800) / (20 * GiB)).to.be.closeTo(288, 1);
      const totals = curve(bursts.disks[0], 7200);
      const starts = [...totals.keys()].filter((at) => totals[at] === totals[at - 1] && totals[at + 1] > totals[at]);
      expect(new Set(starts.slice(1).map((start, index) => start - starts[index])).size).to.be.above(5);
    }));

  it('repeats a one-disk trace on each host, and spreads any other', async () => {
    const repeated = await loadScenario({ traces: [save('one.csv', ONE_DISK)], hosts: 4 });
    expect(repeated).to.include({ name: 'one.csv', durationSeconds: 300 });
    expect(hostsOf(repeated)).to.deep.equal([0, 1, 2, 3]);
    const curves = repeated.disks.map((disk) => curve(disk, 300, 100));
    expect(curves[0]).to.deep.equal([0, 1000, 1000, 71_001]);
    expect(new Set(repeated.disks.map((disk) => String(curve(disk, 300)))).size).to.be.above(2);
    for (const totals of curves) expect([totals[0], totals[3]]).to.deep.equal([0, 71_001]);

    const spread = await loadScenario({ traces: [save('three.csv', `${ONE_DISK}300,b,1\n300,c,1\n`)], hosts: 2 });
    expect(hostsOf(spread)).to.deep.equal([0, 1, 0]);
    expect(written(spread, 300)).to.equal(71_003);
  });

  it("adds traces to a file's disks, and lasts as long as they do", async () => {
    const traces = [save('one.csv', ONE_DISK)];
    const scenario = await load('duration: 1m\ndisks: [{ rate: 1K/s }, { trace: one.csv, count: 2 }]', { traces });
    expect(scenario.durationSeconds).to.equal(300);
    expect(written(scenario, 300)).to.equal(300 * 1024 + 3 * 71_001);
  });

  it('turns events into outages, in order of time', async () => {
    const { outages } = await load(`hosts: 3\ndatastores: { a: {}, b: {} }\ndisks: [{}]\nevents:
      - { at: 4m, fail: host2 }
      - { at: 0, fail: Redis, for: 10s }
      - { at: 2m, fail: datastore b, for: 1m }
      - { at: 3m, fail: coordinator, for: 5s }`);
    expect(outages).to.deep.equal([
      { part: 'redis', index: 0, atSeconds: 0, forSeconds: 10 },
      { part: 'datastore', index: 1, atSeconds: 120, forSeconds: 60 },
      { part: 'coordinator', index: 0, atSeconds: 180, forSeconds: 5 },
      { part: 'host', index: 1, atSeconds: 240, forSeconds: Infinity },
    ]);
  });

  it('names the line, the cause and the fix of a mistake', async () => {
    save('one.csv', ONE_DISK);
    const events = (...all) => `disks: [{ trace: one.csv }]\nevents: [${all.map((it) => `{ ${it} }`)}]`;
    for (const [rest, expected] of [
      ['\nstagingsize: 1G', 'Did you mean "stagingSize"?'],
      ['\nduration: 367d', 'from 1s to 366d'],
      ['\ndisks: []', 'nothing is written'],
      ['disks:\n- workload: storm', 'Write one of: steady, bursts'],
      ['disks:\n- size: 1G', 'steady has no such key. It takes rate, writeSize'],
      ['disks:\n- workload: trace', 'name the file too'],
      ['disks:\n- { workload: bursts, for: 2m, every: 1m }', 'at least 120s'],
      ['disks:\n- { workload: bootStorm, at: 2h }', 'the run is over after 1h'],
      ['disks:\n- host: host3', 'there is no "host3". Name host1 to host2'],
      ['disks:\n- datastore: sata', 'there is no "sata". Name one of: main'],
      ['disks: [{ count: 1 },\n  { count: 100000 }]', 'more than 100000 disks'],
      ['duration: 366d\ndisks: [{ rate: 1G/s }]', '8 PiB or more'],
      [events('at: 1m, fail: host0'), 'there is no "host0". Name host1 to host2, coordinator, redis'],
      [events('at: 5m, fail: host1'), 'the run is over after 5m'],
      [events('at: 1m, fail: redis'), 'redis has to return'],
      [events('at: 1m, fail: main, for: 2m', 'at: 2m, fail: main, for: 1s'), 'main is still down'],
      [events('at: 1m, fail: host1', 'at: 2m, fail: host2'), 'no host would be left'],
    ]) {
      expect(await problem(`hosts: 2\n${rest}`), rest)
        .to.match(/^line 3: [^\n]*$/)
        .and.include(expected);
    }
    expect(await problem(`hosts: 2\n${events('at: 1m, fail: host2')}`, { hosts: 1 })).to.match(/^line 3: .*no "host2"/);
  });

  it('takes whole numbers of hosts and seeds only', () => {
    expect([parseHosts('10000'), parseSeed('0'), parseSeed('4294967295')]).to.deep.equal([10_000, 0, 2 ** 32 - 1]);
    for (const text of ['', '0', '10001', '1.5', '1e3', '-1']) expect(() => parseHosts(text)).to.throw(UsageError);
    expect(() => parseSeed('4294967296')).to.throw(UsageError);
  });
});
