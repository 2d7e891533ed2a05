import { expect } from 'chai';
import { closeSync, existsSync, openSync, readFileSync, renameSync, writeFileSync, writeSync } from 'node:fs';
import { join } from 'node:path';
import { RecordWriter } from '../../src/catalog/record-writer.js';
import { encodeCommit, layOutChunk, sealChunk } from '../../src/destage/journal-format.js';
import { quietEnvironment as env } from '../support/nbd.js';
import { Catalog } from '../../src/catalog/catalog.js';
import { leaveStaged } from '../support/commands.js';
import { eachInSandbox, FOREBAY } from '../support/processes.js';

/** Gives a stopped disk a journal that commits a write of nines to its first block. */
async function commitBatch(catalogPath) {
  const catalog = new Catalog(env, catalogPath);
  const entry = await catalog.read((await catalog.names())[0]);
  const id = { diskId: entry.record.id, key: env.randomId() };
  const layout = layOutChunk([{ kind: 'write', offset: 0, length: 4096 }]);
  const chunk = Buffer.alloc(layout.bytes, 9);
  sealChunk(id, 2, 0, layout, chunk);
  const journal = `batch.${id.key}.journal`;
  const commit = encodeCommit(id, { sequence: 1, endSequence: 2, chunks: 1, witnesses: [] });
  writeFileSync(join(catalogPath, journal), Buffer.concat([commit, chunk]));
  await RecordWriter.underLock(catalog, entry).change({ journal });
  return join(catalogPath, journal);
}

describe('a journal whose writes were given up while its catalog was out of reach', () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  it('is not applied when the catalog comes back', async () => {
    const discard = () => box.must(FOREBAY, 'recover', '--discard-staged', '--yes', 'vm.raw');
    await leaveStaged(box, 'vm.raw', '--size', '1M');
    const journal = await commitBatch(box.path('vm.raw.forebay'));
    renameSync(box.path('vm.raw.forebay'), box.path('aside'));
    await discard();
    const image = openSync(box.path('vm.raw'), 'r+');
    writeSync(image, 'newer', 0);
    closeSync(image);
    renameSync(box.path('aside'), box.path('vm.raw.forebay'));
    await discard();
    expect(readFileSync(box.path('vm.raw')).toString('latin1', 0, 5)).to.equal('newer');
    expect(existsSync(journal)).to.equal(false);
  });
});
