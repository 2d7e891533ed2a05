import { expect } from 'chai';
import { fileURLToPath } from 'node:url';
import { Cluster } from '../support/cluster.js';
import { eachInSandbox, FOREBAY, waitFor } from '../support/processes.js';

const DAY_MS = 86_400_000;
const PRELOAD = fileURLToPath(new URL('../support/shifted-clock.cjs', import.meta.url));

describe('a real agent whose clock was a day ahead', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  const CORRECTIONS = {
    'while it runs': (cluster) => cluster.signal('a', 'SIGUSR2'),
    'across a kill': async (cluster) => {
      await cluster.agents.a.kill();
      await cluster.start('a');
      await cluster.untilOwned('vm', 'a');
    },
  };
  for (const [how, correct] of Object.entries(CORRECTIONS)) {
    it(`keeps its schedule, its dates and its past when the clock is corrected ${how}`, async () => {
      const cluster = new Cluster(box, {
        destage: { window: '7d' },
        schedules: [{ at: '* * * * * *', snapshot: 'all', keep: { last: 2 } }],
      });
      const { env } = box;
      box.env = { ...env, NODE_OPTIONS: `--require ${JSON.stringify(PRELOAD)}`, CLOCK_AHEAD_MS: String(DAY_MS) };
      await cluster.start('a');
      box.env = env;
      await cluster.create('a', 'vm');
      await cluster.ask('a', { command: 'set', disk: 'vm', rewindMs: 600_000 });
      await cluster.qemuIo('a', 'vm', 'write -P 1 0 8k');
      const untilSnapshots = (what, isWanted) =>
        waitFor(what, async () => {
          const snapshots = await cluster.ask('a', { command: 'listSnapshots', disks: [] });
          return snapshots.length === 2 && snapshots.every(({ time }) => isWanted(Date.parse(time) - Date.now()));
        });
      await untilSnapshots('snapshots of tomorrow', (aheadMs) => aheadMs > DAY_MS / 2);

      await correct(cluster);
      await untilSnapshots('snapshots of today', (aheadMs) => aheadMs <= 0);
      await cluster.qemuIo('a', 'vm', 'write -P 2 0 4k');
      const between = new Date().toISOString();
      await cluster.qemuIo('a', 'vm', 'write -P 3 0 8k');
      await cluster.must('a', 'snapshot', 'create', 'vm', '--name', 'past', '--at', between);
      const reads = ['-c', 'read -P 2 0 4k', '-c', 'read -P 1 4k 4k'];
      await box.must('qemu-io', '-r', '-f', 'raw', ...reads, cluster.uri('a', 'vm@past'));

      const dump = await box.run(FOREBAY, 'log', 'dump', '--config', cluster.file, 'vm', '--until', between, '--json');
      const areAhead = JSON.parse(dump.stdout).records.map(({ time }) => Date.parse(time) > Date.now());
      expect(areAhead).to.deep.equal([true, false]);
      expect(dump.stderr).to.include('dated in the future');
    });
  }
});
