import { readFileSync } from 'node:fs';
import { expect } from 'chai';
import { KiB, MiB } from '../../src/util/units.js';
import { FRAME_BYTES } from '../../src/log/frame.js';
import { Cluster } from '../support/cluster.js';
import { filesIn } from '../support/files.js';
import {
  createDisks,
  diskNames,
  MANY_DISKS_SETTINGS,
  readBlock,
  stageBlocks,
  transfersOf,
} from '../support/many-disks.js';
import { Sandbox } from '../support/processes.js';

const DISKS = 30;
/** For the program's own files. */
const PROGRAM_BYTES = 8 * MiB;

describe('an agent with many disks that have little staged', () => {
  let box;
  beforeEach(() => (box = new Sandbox()));
  afterEach(() => box.close());

  it('reads and writes little for each when it starts, after a kill and after a stop', async () => {
    const cluster = new Cluster(box, MANY_DISKS_SETTINGS);
    const names = diskNames(DISKS);
    await cluster.launch('a');
    await createDisks(cluster, 'a', names);
    await stageBlocks(cluster, 'a', names);
    // A record that the head has not yet confirmed makes the next start read its whole segment.
    await cluster.agents.a.until('the last records were confirmed', () => areConfirmed(box));
    for (const [signal, mostReadBytes] of [
      ['SIGKILL', 2.6 * MiB],
      ['SIGTERM', 256 * KiB],
    ]) {
      await cluster.agents.a.stop(signal);
      const agent = await cluster.launch('a');
      await Promise.all(names.map((name) => readBlock(cluster, 'a', name)));
      const { readBytes, writtenBytes } = transfersOf(agent);
      expect(readBytes).to.be.below(PROGRAM_BYTES + DISKS * mostReadBytes);
      expect(writtenBytes).to.be.below(DISKS * 256 * KiB);
      // The agent removes the files of earlier epochs in the background.
      await agent.until('each disk had one segment', () => logFiles(box, '.seg').length === DISKS);
    }
  });
});

function logFiles(box, ending) {
  return filesIn(box.path('ssd/logs')).filter((path) => path.endsWith(ending));
}

function areConfirmed(box) {
  return logFiles(box, '/head').every((path) => readFileSync(path).readBigUInt64BE(FRAME_BYTES + 8) === 2n);
}
