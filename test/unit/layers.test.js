import { expect } from 'chai';
import { ESLint } from 'eslint';
import { ROOT } from '../support/processes.js';

describe('the linter', () => {
  it('lets imports point down the layers only, and keeps real storage out of the engine', async () => {
    const eslint = new ESLint({ cwd: ROOT });
    const isRefused = async (filePath, module) => {
      const [{ messages }] = await eslint.lintText(`import '${module}';\n`, { filePath });
      return messages.some(({ ruleId }) => ruleId === 'no-restricted-imports');
    };
    expect(await isRefused('src/log/log.ts', '../disk/open.js')).to.equal(true);
    expect(await isRefused('src/log/log.ts', '../library/disk.js')).to.equal(true);
    expect(await isRefused('src/log/log.ts', 'node:fs/promises')).to.equal(true);
    expect(await isRefused('src/log/log.ts', '../rate/plan.js')).to.equal(false);
  });
});
