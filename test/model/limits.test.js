import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'chai';
import { Command } from 'commander';
import { adminClient } from '../../src/api/admin.js';
import { readConfig } from '../../src/agent/config/config.js';
import { checkDatastores, checkRoomForDisk } from '../../src/storage/new-disk.js';
import { addDisk } from '../../src/cli/disk.js';
import { addServe } from '../../src/cli/serve.js';
import { GiB, KiB, MiB, TiB } from '../../src/util/units.js';
import { loadScenario } from '../../src/sim/sizing/load.js';
import { readTrace } from '../../src/sim/trace/read.js';
import { Scene } from '../soak/scene.js';
import { eachInSandbox, ROOT } from '../support/processes.js';
import { failureOf } from '../support/seeds.js';

const UNITS = { KiB, MiB, GiB, TiB, PiB: 1024 * TiB, s: 1000, days: 86_400_000 };
const SMALLEST = { catalog: 'c', pools: { p: { path: 'p' } }, datastores: { d: {} } };
const HEADER = 'time,disk,write_bytes,note\n';

/** The page's values by the limit's name: the most, and before it the least if there is one. Times are in ms. */
const DOCUMENTED = new Map(
  [...readFileSync(join(ROOT, 'docs/limits.md'), 'utf8').matchAll(/^\| (.+?) +\| (\d.*?) +\|/gm)].map(
    ([, name, value]) => [
      name,
      [...value.matchAll(/(under )?([\d,]+) ?(\w*)/g)].map(
        ([, under, digits, unit]) => digits.replaceAll(',', '') * (UNITS[unit] ?? 1) - (under ? 1 : 0),
      ),
    ],
  ),
);

let box;
const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));
const letters = (count) => 'x'.repeat(count);
const named = (count, value) => Object.fromEntries(times(count, (index) => [`n${index}`, value]));
const saved = (contents) => (writeFileSync(box.path('file'), contents), box.path('file'));
const config = (more) => readConfig(saved(JSON.stringify({ ...SMALLEST, ...more })), 'a');
const scenario = (more) => loadScenario({ file: saved(JSON.stringify({ disks: [{}], ...more })), traces: [] });
const trace = (rows) => readTrace([saved(HEADER + rows)]);

/** Reads the values of a flag as the command line does. */
function flag(add, words, ...values) {
  const program = new Command();
  add(program);
  const command = words.slice(0, -1).reduce((it, word) => it.commands.find((sub) => sub.name() === word), program);
  const { parseArg } = command.options.find(({ long }) => long === words.at(-1));
  return values.reduce((earlier, value) => parseArg(value, earlier), undefined);
}

function hostWithDisks(count) {
  const list = async () => times(count, String);
  return { storage: { findDisk: () => undefined, datastore: () => ({}), catalog: { names: list }, listDisks: list } };
}

/** For an attempt that gets past the limit's check, and then fails for want of something else. */
async function upTo(pattern, attempt) {
  const error = await failureOf(attempt);
  if (!pattern.test(error.message)) throw error;
}

function askNobody(bytes) {
  const request = { command: 'drain', disk: '' };
  request.disk = letters(bytes - JSON.stringify(request).length - 1);
  return upTo(/no answer/, adminClient({ path: box.path('admin') })(request));
}

/** The refusal, and an attempt of a given size. */
const ATTEMPTS = {
  'Size of a disk': [/from 512 B|under 8 PiB/, (n) => flag(addDisk, ['disk', 'create', '--size'], `${n}`)],
  'Disks in a cluster': [/may have 4096 disks. Remove/, (n) => checkRoomForDisk(hostWithDisks(n - 1), 'vm')],
  'Datastores that a disk spans': [/may span 8 .*fewer/, (n) => checkDatastores(hostWithDisks(0), times(n, String))],
  'Copies of a log': [/1 or 2/, (copies) => config({ copies, pools: named(3, { path: 'p' }) })],
  'Identities that a disk allows': [/up to 64/, (n) => flag(addDisk, ['disk', 'set', '--allow'], ...times(n, String))],
  'A name': [/up to 64 letters/, (n) => config({ cluster: letters(n) })],
  'Name of a schedule': [
    /up to 40 characters/,
    (n) => config({ schedules: [{ at: '0 1 * * *', snapshot: 'all', name: letters(n), keep: { last: 1 } }] }),
  ],
  'Value of a label': [/up to 256/, (n) => flag(addDisk, ['disk', 'set', '--label'], `key=${letters(n)}`)],
  'An identity': [/1 to 256/, (n) => flag(addDisk, ['disk', 'set', '--allow'], letters(n))],
  'Export name of `serve`': [/1 to 4096 bytes/, (n) => flag(addServe, ['serve', '--name'], letters(n))],
  'Path of a socket': [/107 bytes; choose a shorter/, (n) => config({ listen: `unix:/${letters(n - 1)}` })],
  'A configuration or scenario file': [
    /larger than 1 MiB/,
    (n) => readConfig(saved(`${JSON.stringify(SMALLEST)} `.padEnd(n, '#')), 'a'),
  ],
  'YAML aliases in such a file': [
    /line 1003: a file may have 1000 aliases/,
    (n) => loadScenario({ file: saved(`disks:\n- &vm { rate: 1M/s }\n${'- { <<: *vm }\n'.repeat(n)}`), traces: [] }),
  ],
  Pools: [/pools: list from 1 to 8/, (n) => config({ pools: named(n, { path: 'p' }) })],
  Datastores: [/datastores: list from 1 to 32/, (n) => config({ datastores: named(n, {}) })],
  Schedules: [/list up to 64/, (n) => config({ schedules: times(n, () => ({ at: '0 1 * * *', drain: 'all' })) })],
  'Capacity of a pool, and `--staging-size`': [
    /from 1 MiB to 4 TiB/,
    (capacity) => config({ pools: { p: { path: 'p', capacity } } }),
  ],
  'Read cache of a host in one pool': [/up to 32 GiB/, (size) => config({ cache: { size } })],
  'A duration in the settings': [/from 100ms to 7d/, (n) => config({ ioTimeout: `${n}ms` })],
  'A rate in the settings': [/from 1 KiB\/s to 1 TiB\/s/, (n) => config({ datastores: { d: { maxRate: `${n}/s` } } })],
  'Moves at once': [/from 1 to 16/, (moves) => config({ balance: { moves } })],
  'A command on the admin socket': [/limit of 64 KiB.*Split it/, askNobody],
  'Hosts in a scenario': [/from 1 to 10000/, (hosts) => scenario({ hosts })],
  'Disks in a scenario': [/more than 100000 disks/, (n) => scenario({ disks: [{}, { count: n - 1 }] })],
  'Disks in a scenario with `balance`': [/up to 10000 disks/, (count) => scenario({ disks: [{ count }], balance: {} })],
  'Events in a scenario': [
    /events: list up to 1000/,
    (n) => scenario({ events: times(n, (at) => ({ at: `${at}s`, fail: 'redis', for: '1s' })) }),
  ],
  'Length of a run or a trace': [/to 366d/, (n) => scenario({ duration: `${n}ms` })],
  'A line of a trace': [/line 2: it is longer than 65536/, (n) => trace(`${'0,vm,1,'.padEnd(n, 'x')}\r\n`)],
  'Lines in a row of a trace': [/line 2: a row may have 100 lines/, (n) => trace(`0,vm,1,"${'\n'.repeat(n - 1)}"`)],
  'Name of a disk in a trace': [/up to 256 characters/, (n) => trace(`0,${letters(n)},1`)],
};

/** The same, for a simulated cluster. Each attempt builds on the one before it, from `first` on. */
const REQUESTS = {
  'Labels of a disk': [/32 labels.*Take one away/, (n) => ({ command: 'set', disk: 'vm1', labels: named(n, 'x') })],
  'Name of a mirror': [/may have 40 characters/, (n) => ({ command: 'createMirror', disk: 'vm1', name: letters(n) })],
  'Mirrors of a disk': [/8 mirrors.*Delete one/, (n) => ({ command: 'createMirror', disk: 'vm1', name: `m${n}` }), 1],
  'Snapshots of a disk': [
    /256 snapshots.*Delete one/,
    (n) => ({ command: 'createSnapshot', disks: ['vm1'], name: `s${n}` }),
    1,
  ],
};

/** These are slow to reach, or other tests reach them. Each is a constant in a folder of `src`. */
const CONSTANTS = {
  'Disks in a group': ['scheduler', 'MOST_DISKS_IN_A_GROUP'],
  'Disks of a guest': ['agent', 'MOST_DISKS_IN_A_VM'],
  'A file of keys or certificates': ['nbd', 'LARGEST_FILE_BYTES'],
  'NBD connections to `serve`': ['frontend', 'MOST_STANDALONE_CONNECTIONS'],
  'NBD connections to `agent`': ['frontend', 'MOST_CONNECTIONS'],
  'TCP connections that have yet to finish TLS': ['frontend', 'MOST_PENDING'],
  'Time to finish TLS on TCP': ['frontend', 'AUTHENTICATION_LIMIT_MS'],
  'Time to choose a disk': ['frontend', 'HANDSHAKE_LIMIT_MS'],
  'An option of the handshake': ['frontend', 'LARGEST_OPTION_BYTES'],
  'Metadata contexts on a connection': ['frontend', 'MOST_CONTEXTS'],
  'A read or write': ['nbd', 'LARGEST_PAYLOAD_BYTES'],
  'Open requests on a connection': ['frontend', 'MOST_OPEN_REQUESTS'],
  'Open bytes on a connection': ['frontend', 'MOST_OPEN_BYTES'],
  'Unsent replies and unfinished writes in all': ['frontend', 'BUDGET_BYTES'],
  'Extents in a reply': ['frontend', 'MOST_EXTENTS'],
  'Connections for metrics': ['agent/metrics', 'MOST_CONNECTIONS'],
  'Disks in a trace': ['sim', 'MOST_TRACE_DISKS'],
  'Work of a run': ['sim', 'MOST_WORK'],
};

function valuesOf(folder, constant) {
  const directory = join(ROOT, 'src', folder);
  const files = readdirSync(directory, { recursive: true }).filter((file) => file.endsWith('.ts'));
  const source = files.map((file) => readFileSync(join(directory, file), 'utf8')).join('');
  return [...source.matchAll(new RegExp(`\\b${constant} = ([\\d_]+)(?: \\* (\\w+))?`, 'g'))].map(
    ([, digits, unit]) => digits.replaceAll('_', '') * (unit ? UNITS[unit] : 1),
  );
}

describe('the table of limits', () => {
  eachInSandbox((sandbox) => (box = sandbox));

  it('has a check for each of its values', () => {
    expect([...DOCUMENTED.keys()]).to.have.members(Object.keys({ ...ATTEMPTS, ...REQUESTS, ...CONSTANTS }));
  });

  it('gives the values of the constants', () => {
    for (const [name, where] of Object.entries(CONSTANTS))
      expect(valuesOf(...where), name).to.include(DOCUMENTED.get(name)[0]);
  });

  for (const [name, [refusal, attempt]] of Object.entries(ATTEMPTS)) {
    it(`is exact about: ${name}`, async () => {
      const values = DOCUMENTED.get(name);
      for (const value of values) await attempt(value);
      for (const value of [values.at(-1) + 1, ...values.slice(0, -1).map((least) => least - 1)])
        expect((await failureOf(Promise.resolve(value).then(attempt))).message).to.match(refusal);
    });
  }

  for (const [name, [refusal, request, first]] of Object.entries(REQUESTS)) {
    it(`is exact about, and changes nothing past: ${name}`, () =>
      Scene.play({}, async (scene) => {
        const [most] = DOCUMENTED.get(name);
        for (let size = first ?? most; size <= most; size++) await scene.ask(request(size));
        const kept = () => {
          const { labels, history: { snapshots = [], mirrors = [] } = {} } = scene.record.shared;
          return [labels, [...snapshots, ...mirrors].map((it) => it.name)];
        };
        const before = kept();
        expect((await failureOf(scene.ask(request(most + 1)))).message).to.match(refusal);
        expect(kept()).to.deep.equal(before);
      }));
  }
});
