import { expect } from 'chai';
import { ESLint } from 'eslint';
import typescript from 'typescript-eslint';
import { ROOT } from '../support/processes.js';

describe('the linter', () => {
  // None of these rules needs types, and loading them would take most of a minute.
  const eslint = new ESLint({ cwd: ROOT, overrideConfig: typescript.configs.disableTypeChecked });
  async function complaints(filePath, code) {
    const [{ messages }] = await eslint.lintText(code, { filePath });
    return messages.map(({ ruleId }) => ruleId).filter((rule) => !rule?.includes('unused'));
  }
  const importing = (filePath, module) => complaints(filePath, `import type { A } from '${module}';`);

  it('lets imports point down the layers only', async () => {
    expect(await importing('src/log/log.ts', '../rate/plan.js')).to.deep.equal([]);
    expect(await importing('src/log/log.ts', '../staging/open.js')).to.deep.equal(['imports/layers']);
    expect(await importing('src/agent/commands/drain.ts', '../agent.js')).to.deep.equal(['imports/layers']);
    expect(await complaints('src/log/log.ts', "await import('../cli/disk.js');")).to.deep.equal(['imports/layers']);
    expect(await complaints('src/unlisted/new.ts', '')).to.deep.equal(['imports/layers']);
  });

  it('refuses a cycle between files, even one of types', async () => {
    expect(await importing('src/host/session.ts', './host-disks.js')).to.deep.equal(['imports/no-cycle']);
    expect(await importing('src/host/host-disks.ts', './session.js')).to.deep.equal([]);
  });

  it('keeps real storage out of the code that is simulated', async () => {
    expect(await complaints('src/log/log.ts', "import 'node:fs/promises';")).to.include('no-restricted-imports');
  });

  it("lets only the catalog's own writer change a record", async () => {
    const code = 'export const stored = globalThis.storage.catalog.update();';
    expect(await complaints('src/host/handover.ts', code)).to.deep.equal(['no-restricted-syntax']);
  });
});
