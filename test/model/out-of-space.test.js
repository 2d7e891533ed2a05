import { expect } from 'chai';
import { KiB, MiB } from '../../src/util/units.js';
import { Machine } from '../support/machine.js';
import { failureOf } from '../support/seeds.js';

const onImage = (fate) => (operation, target) => (operation === 'write' && target === 'image' ? fate : undefined);

async function writeUntilRefused(disk) {
  for (let at = 0; ; at++) await disk.write((at % 16) * 64 * KiB, Buffer.alloc(64 * KiB, 1));
}

/** Gives the code that a writer is refused with, and checks that writing works again once the faults have ended. */
function refusalUnder(faults, options) {
  const machine = new Machine(1, Buffer.alloc(MiB), { ioTimeoutMs: 5000, ...options });
  return machine.run(async () => {
    const disk = await machine.open();
    machine.faults = faults;
    const { code } = await failureOf(writeUntilRefused(disk));
    machine.faults = () => undefined;
    await machine.sleep(70_000);
    await disk.write(0, Buffer.from('again'));
    await disk.drain();
    expect(machine.image.bytes.toString('latin1', 0, 5)).to.equal('again');
    return code;
  });
}

describe('the error for a write that cannot go on', () => {
  for (const mode of ['write-back', 'write-through']) {
    for (const [what, fate, code] of [
      ['is full', { error: 'ENOSPC' }, 'ENOSPC'],
      ['has reached its quota', { error: 'EDQUOT' }, 'ENOSPC'],
      ['fails', { error: 'EIO' }, 'EIO'],
      ['hangs', { delayMs: 60_000 }, 'EIO'],
    ]) {
      it(`is ${code} in ${mode} when the datastore ${what}`, async () => {
        expect(await refusalUnder(onImage(fate), { mode })).to.equal(code);
      });
    }

    it(`is ENOSPC in ${mode} when every other try on a full datastore fails with EIO`, async () => {
      for (const first of [0, 1]) {
        let flushes = first;
        const faults = (operation) =>
          operation === 'flush' ? { error: flushes++ % 2 === 0 ? 'ENOSPC' : 'EIO' } : undefined;
        expect(await refusalUnder(faults, { mode })).to.equal('ENOSPC');
      }
    });
  }

  for (const [error, code] of Object.entries({ ENOSPC: 'ENOSPC', EDQUOT: 'ENOSPC', EIO: 'EIO' })) {
    it(`is ${code} when the pool answers every write with ${error}`, async () => {
      const faults = (operation, target) => (operation === 'write' && /^\/pool/.test(target) ? { error } : undefined);
      expect(await refusalUnder(faults)).to.equal(code);
    });
  }

  it('is ENOSPC when the pool has no room for a first segment', async () => {
    const machine = new Machine(1, Buffer.alloc(MiB));
    machine.volume.capacityBytes = 512 * KiB;
    await machine.run(async () => {
      const disk = await machine.open();
      expect(await failureOf(disk.write(0, Buffer.alloc(1)))).to.include({ code: 'ENOSPC' });
    });
  });

  it('is EIO again once a datastore that was full fails for another reason', async () => {
    const machine = new Machine(1, Buffer.alloc(MiB));
    await machine.run(async () => {
      const disk = await machine.open();
      for (const error of ['ENOSPC', 'EIO']) {
        machine.faults = onImage({ error });
        expect(await failureOf(writeUntilRefused(disk))).to.include({ code: error });
      }
    });
  });
});
