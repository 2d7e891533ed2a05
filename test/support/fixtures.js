/** Mocha runs this once, before any test. */
export async function mochaGlobalSetup() {
  await import('../../scripts/build.js');
}
