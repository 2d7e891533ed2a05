import { expect } from 'chai';
import { CatalogConflictError } from '../../src/catalog/catalog.js';
import { RecordWriter } from '../../src/catalog/record-writer.js';
import { newShared } from '../../src/storage/new-disk.js';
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

describe('the writer of a record', () => {
  const shared = () => newShared({ clock: { wallMs: () => 0 } }, undefined, 'slow', ['ssd']);
  const host = (name) => ({ host: name, pid: 1 });
  const withOwner = (check) =>
    withClosedDisk(1, async (machine, catalog) => {
      const entry = await RecordWriter.underLock(catalog, await catalog.read('vm')).change({ shared: shared() });
      await check(await RecordWriter.claim(catalog, entry, host('a')), catalog, machine);
    });

  it("keeps another host's change, and goes on from the version that it stored", () =>
    withOwner(async (owner, catalog) => {
      await RecordWriter.withoutEpoch(catalog, owner.first).changeSettings(() => ({ placed: true }));
      const stored = await owner.changeSettings(() => ({ priority: 'high' }));
      expect(stored.record.shared).to.include({ placed: true, priority: 'high' });
      expect(await owner.changeIfLatest({})).to.include({ version: stored.version + 1 });
    }));

  it('stores nothing once the epoch has risen, even if it is shown the new record', () =>
    withOwner(async (owner, catalog) => {
      const { first: taken } = await RecordWriter.claim(catalog, owner.first, host('b'));
      expect(owner.learn(taken)).to.equal(false);
      for (const late of [() => owner.change({ owner: null }), () => owner.changeIfLatest({}), () => owner.read()])
        expect(await failureOf(late())).to.be.instanceOf(CatalogConflictError);
      expect(await catalog.read('vm')).to.deep.equal(taken);
    }));

  it('stores nothing once it has resigned', () =>
    withOwner(async (owner, catalog) => {
      owner.resign();
      for (const late of [() => owner.change({ owner: null }), () => owner.changeIfLatest({})])
        expect(await failureOf(late())).to.be.instanceOf(CatalogConflictError);
      expect(await catalog.read('vm')).to.deep.equal(owner.first);
    }));

  it('does not bring a removed disk back', () =>
    withOwner(async (owner, catalog) => {
      const other = RecordWriter.withoutEpoch(catalog, owner.first);
      await RecordWriter.withoutEpoch(catalog, owner.first).remove({});
      expect((await failureOf(other.changeSettings(() => ({ placed: true })))).message).to.match(/was removed/);
      expect(await failureOf(owner.change({ shared: shared() }))).to.be.instanceOf(CatalogConflictError);
    }));

  it('reads a failed write back, and says truly whether it was stored', async () => {
    const outcomes = new Set();
    for (let failing = 0; failing < 12; failing++) {
      await withOwner(async (owner, catalog, machine) => {
        let calls = 0;
        machine.faults = () => (calls++ === failing ? { error: 'EIO' } : undefined);
        const changing = owner.changeSettings(() => ({ placed: true }), { readBack: true });
        const error = await changing.then(() => undefined).catch((it) => it);
        machine.faults = () => undefined;
        const { record, version } = await catalog.read('vm');
        expect(record.shared.placed).to.equal(!error);
        if (error) expect(error.message).to.include('Nothing was changed');
        outcomes.add(version - owner.first.version);
      });
    }
    expect([...outcomes], 'the versions stored: none, one, and one more after a read-back').to.have.members([0, 1, 2]);
  });
});
