import { expect } from 'chai';
import { Medium } from '../fakes/medium.js';
import { Machine } from '../support/machine.js';
import { failureOf, forEachSeed } from '../support/seeds.js';

async function withClosedDisk(seed, check) {
  const machine = new Machine(seed, Buffer.alloc(4096));
  await machine.run(async () => {
    await machine.open();
    await machine.close();
    await check(machine, machine.place.catalog);
  });
}

describe('the catalog', () => {
  it('lets exactly one of several racing updates win, and a slow writer never', () =>
    forEachSeed(20, (seed) =>
      withClosedDisk(seed, async (machine, catalog) => {
        const entry = await catalog.read('vm');
        const results = await Promise.allSettled(
          [1, 2, 3].map((sizeBytes) => catalog.update(entry, { ...entry.record, sizeBytes })),
        );
        const winners = results.flatMap((result) => result.value ?? []);
        expect(winners).to.deep.equal([await catalog.read('vm')]);
        await catalog.update(winners[0], entry.record);
        expect((await failureOf(catalog.update(entry, entry.record))).message).to.match(/another process changed/);
      }),
    ));

  it('reports an update as done exactly when its link was made, whatever the file system says', () =>
    forEachSeed(10, (seed) =>
      withClosedDisk(seed, async (machine, catalog) => {
        const entry = await catalog.read('vm');
        machine.faults = (operation) => (operation === 'link' ? { error: 'EIO' } : undefined);
        const updated = await catalog.update(entry, entry.record).catch(() => entry);
        expect(await catalog.read('vm')).to.deep.equal(updated);
      }),
    ));

  it('finds the latest version behind a stale listing', () =>
    withClosedDisk(1, async (machine, catalog) => {
      machine.env.files.list = async () => ['00000001.json'];
      expect((await catalog.read('vm')).version).to.equal(2);
    }));

  it('refuses an edited record, a newer format, and an old version whose successor is gone', () =>
    withClosedDisk(1, async (machine, catalog) => {
      const [path, { bytes }] = machine.files(/^\/catalog.*json$/).at(-1);
      const refusal = async (from, to) => {
        machine.volume.names.set(path, new Medium(Buffer.from(bytes.toString().replace(from, to))));
        return (await failureOf(catalog.read('vm'))).message;
      };
      expect(await refusal('4096', '8192')).to.match(/damaged or was edited/);
      expect(await refusal('"format": 2', '"format": 3')).to.match(/format version 3.*Upgrade/);
      machine.volume.names.delete(path);
      expect((await failureOf(catalog.read('vm'))).message).to.match(/damaged/);
    }));
});
