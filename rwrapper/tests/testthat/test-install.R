test_that("a source is a path or a git URL, never a bare name", {
  expect_identical(pip_requirement("https://a.invalid/b@v1"), "git+https://a.invalid/b@v1")
  expect_identical(pip_requirement("git@a.invalid:b/c.git"), "git+ssh://git@a.invalid/b/c.git")
  refuses(pip_requirement("pywrtest"), "git URL")
  refuses(pip_requirement(tempdir()), "pyproject.toml")
})

test_that("the default source is where remotes got this package", {
  remote <- list(RemoteType = "xgit", RemoteUrl = "https://a.invalid/b", RemoteSha = "abc")
  expect_identical(own_repository(remote), "https://a.invalid/b@abc")
  refuses(own_repository(list()), "Give `source`")
})

test_that("a core of another version is refused with the remedy", {
  expect_silent(check_version(as.character(packageVersion("wrtest"))))
  refuses(check_version("99.0.0"), "pywrtest 99.0.0.*install_pywrtest")
})
