import { readdirSync, statSync } from 'node:fs';
import { expect } from 'chai';
import { Catalog } from '../../src/catalog/catalog.js';
import { CatalogReserve, RESERVE_BYTES } from '../../src/catalog/reserve.js';
import { newRecord } from '../../src/staging/open.js';
import { KiB } from '../../src/util/units.js';
import { fillUp, mountXfs } from '../support/full-storage.js';
import { quietEnvironment } from '../support/nbd.js';
import { eachInSandbox } from '../support/processes.js';
import { failureOf } from '../support/seeds.js';

describe("a catalog's reserve", () => {
  let box;
  eachInSandbox((sandbox) => (box = sandbox));

  function openCatalog(bytes = RESERVE_BYTES.standalone) {
    const { files } = new CatalogReserve(quietEnvironment, box.path('small/catalog'), bytes);
    return new Catalog({ ...quietEnvironment, files }, box.path('small/catalog'));
  }
  const add = (catalog, name) => catalog.update({ name, version: 0 }, newRecord(quietEnvironment, 'test'));
  const reservedBytes = (directory = box.path('small/catalog/reserve')) =>
    readdirSync(directory).reduce((bytes, name) => bytes + 512 * statSync(`${directory}/${name}`).blocks, 0);

  for (const [kind, mount] of Object.entries({
    ext4: () => box.mountSmall('small', '16M'),
    XFS: () => mountXfs(box, 'small', 8),
  })) {
    it(`outlasts the changes of two hosts on a full ${kind}, while another program takes all that is free`, async () => {
      await mount();
      const hosts = [openCatalog(), openCatalog()];
      let entries = [await add(hosts[0], 'vm1'), await add(hosts[1], 'vm2')];
      // More rounds than the reserve has pieces.
      for (let round = 0; round < 20; round++) {
        await fillUp(box, 'small');
        entries = await Promise.all(entries.map((entry, at) => hosts[at].update(entry, entry.record)));
      }
      expect(reservedBytes()).to.be.above(RESERVE_BYTES.standalone - 128 * KiB);
      await fillUp(box, 'small');
      await add(hosts[0], 'vm3');
    });
  }

  it('fails a write that is larger than itself with ENOSPC, and is whole again afterwards', async () => {
    await box.mountSmall('small', '16M');
    await add(openCatalog(), 'vm1');
    await fillUp(box, 'small');
    const { files } = new CatalogReserve(quietEnvironment, box.path('small/catalog'), RESERVE_BYTES.standalone);
    const large = box.path('small/catalog/large');
    expect(await failureOf(files.writeText(large, 'x'.repeat(2 * RESERVE_BYTES.standalone)))).to.include({
      code: 'ENOSPC',
    });
    await files.remove(large);
    await files.writeText(box.path('small/catalog/small'), 'x');
    expect(reservedBytes()).to.be.above(RESERVE_BYTES.standalone - 64 * KiB);
  });

  it('is not used for files outside the catalog, and makes no catalog under a bare mount point', async () => {
    await box.mountSmall('small', '16M');
    const reserve = new CatalogReserve(quietEnvironment, box.path('small/catalog'), RESERVE_BYTES.standalone);
    await reserve.refill();
    expect(readdirSync(box.path('small'))).not.to.include('catalog');
    await add(openCatalog(), 'vm1');
    await fillUp(box, 'small');
    expect(await failureOf(reserve.files.writeText(box.path('small/other'), 'x'))).to.include({ code: 'ENOSPC' });
    expect(reservedBytes()).to.equal(RESERVE_BYTES.standalone);
  });
});
