import { expect } from 'chai';
import { rowsForPeople } from '../../src/cli/disk-show.js';
import { GiB } from '../../src/util/units.js';
import { onTerminal } from '../support/commands.js';
import { eachInSandbox, FOREBAY } from '../support/processes.js';

/** The keys that `forebay serve` reports, in the order in which scripts have always got them. */
const KEYS = `name owner sizeBytes datastore pools image order priority mode allow uris connections dirtyBytes
  oldestDirtySeconds writtenBytes destagedBytes stagingUsedBytes stagingSizeBytes throttled rateReason destageError damage
  cachedBytes readHitBytes readMissBytes io`.split(/\s+/);

describe('disk show', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  async function showOnTerminal(...flags) {
    const command = box.start(...onTerminal('disk', 'show', 'vm', ...flags));
    await command.until('it ended', () => command.hasEnded);
    return command.stdout.replaceAll('\r', '');
  }

  it("says so when it is given the guests' socket as the admin socket", async () => {
    await box.serve('vm.raw', '--size', '8M');
    const { stderr } = await box.forebay('disk', 'show', 'vm', '--admin', `unix:${box.path('nbd.sock')}`);
    expect(stderr).to.include('is an NBD socket for guests');
  });

  it('prints labels and sizes on a terminal, and keys and byte counts to a pipe or as JSON', async () => {
    await box.serve('vm.raw', '--size', '8M', '--window', '1h');
    await box.qemuIo(box.uri(), 'write -P 1 0 1M');

    const shown = await showOnTerminal();
    expect(shown).to.match(/^Size: +8 MiB$/m);
    expect(shown).to.match(/^Written: +1 MiB, of which /m);
    expect(shown).to.include('QEMU:');
    expect(shown).not.to.match(/Bytes|8388608/);

    const [table] = (await box.must(FOREBAY, 'disk', 'show', 'vm')).split('\n\n');
    const keys = table.split('\n').map((line) => line.split(' ')[0]);
    expect(keys).to.eql([...KEYS, 'degraded', 'parts', 'moving', 'labels']);
    expect(table).to.match(/^sizeBytes +8388608$/m);
    expect(table).to.match(/^io +(io_uring|threads)$/m);
    expect(Object.keys(JSON.parse(await showOnTerminal('--json')))).to.eql([...KEYS, 'clients']);
  });

  it('says what is wrong with a disk that is not open, and leaves out what nobody knows', () => {
    const settings = { order: 'fifo', priority: 'normal', mode: 'write-back', allow: [], labels: { team: 'web' } };
    const stored = { datastore: 'sata', pools: ['a', 'b'], image: '/sata/vm.raw', snapshots: 0, vm: null };
    const disk = { name: 'vm', owner: null, sizeBytes: 20 * GiB, dirtyBytes: null, error: 'pool a is not mounted' };
    expect(Object.fromEntries(rowsForPeople({ ...disk, ...settings, ...stored }))).to.eql({
      'Disk:': 'vm',
      'Size:': '20 GiB',
      'State:': 'cannot open',
      'Cannot open:': 'pool a is not mounted',
      'Owner:': 'none',
      'Image:': '/sata/vm.raw',
      'Datastore:': 'sata',
      'Pool:': 'a, b',
      'Mode:': 'write-back',
      'Order:': 'fifo',
      'Priority:': 'normal',
      'Dirty:': 'not known',
      'Snapshots:': '0',
      'Labels:': 'team=web',
    });
  });
});
