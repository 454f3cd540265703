"""Pixel sizes, the alignment of images, regions and lists of sources."""

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from hypothesis import given, strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sphmexhat as smh
from sphmexhat._io.images import Image, check_aligned, region_mask
from sphmexhat._io.tables.catalogues import read_sources

CENTRE = SkyCoord(150, -20, unit="deg")
ARCSEC = 1 / 3600


def image(kinds=("RA---TAN", "DEC--TAN"), at=(150, -20), steps=(-1, 1), turn=0, **more):
    cos, sin = np.cos(np.radians(turn)), np.sin(np.radians(turn))
    matrix = np.array([[cos, -sin], [sin, cos]]) * steps * ARCSEC
    header = fits.PrimaryHDU(values := np.zeros((50, 70))).header
    for i in (1, 2):
        header.update({f"CTYPE{i}": kinds[i - 1], f"CRVAL{i}": at[i - 1], f"CRPIX{i}": 30.3})
        header.update({f"PC{i}_{j}": matrix[i - 1, j - 1] for j in (1, 2)})
    header.update(more)
    return Image(values, header=header)


def positions(grid):
    return WCS(grid.header).pixel_to_world(*np.indices(grid.values.shape)[::-1])


@pytest.fixture(scope="module")
def removed(tmp_path_factory):
    pytest.importorskip("regions")
    path = tmp_path_factory.mktemp("regions") / "shapes.reg"

    def read(text, grid):
        path.write_text(text)
        return ~region_mask(path, grid, False)

    return read


@pytest.mark.parametrize(
    "kinds", [("RA---TAN", "DEC--TAN"), ("HPLN-TAN", "HPLT-TAN"), ("ELAT-SIN", "ELON-SIN")]
)
def test_spacing_in_any_frame(kinds):
    grid = image(kinds, (10, 60), (-1, 2), turn=30)
    assert_allclose(grid.spacing(), [2, 1] * u.arcsec)
    check_aligned(grid, image(kinds, (10, 60), (-1, 2), turn=30))


def test_spacing_is_that_at_the_centre():
    car = {"kinds": ("RA---CAR", "DEC--CAR"), "at": (30, 0)}
    assert_allclose(
        image(**car, steps=(-60, 60), CRPIX2=25.5 - 3600).spacing(), [60, 30] * u.arcsec, 1e-6
    )
    with pytest.warns(smh.SphmexhatWarning, match="differ by up to 13%"):
        image(**car, steps=(-600, 600), CRPIX2=25.5 - 360).spacing()


def test_a_broken_wcs_matters_only_when_it_is_needed(rng):
    broken = Image(rng.normal(size=(50, 70)), header=image(("RA---XYZ", "DEC--TAN")).header)
    assert smh.grid_spectrum(broken, k=0.1).power == smh.grid_spectrum(broken.values, k=0.1).power
    with pytest.raises(smh.InputError, match="valid WCS"):
        smh.grid_spectrum(broken, k=0.1 / u.arcsec)


@pytest.mark.parametrize(
    "other",
    [
        {"at": (330, 20)},
        {"at": (150, -20.001)},
        {"steps": (1, 1)},
        {"kinds": ("GLON-TAN", "GLAT-TAN")},
        {"kinds": ("HPLN-TAN", "HPLT-TAN")},
    ],
)
def test_images_of_different_places_are_refused(other):
    with pytest.raises(smh.InputError, match="offset"):
        check_aligned(image(), image(**other))


@given(
    st.sampled_from(["fk5", "fk4", "galactic", "ecliptic"]),
    st.booleans(),
    st.sampled_from([(-1, 1), (1, 1), (-1, 2.5)]),
    st.integers(0, 359),
    st.integers(0, 179),
)
def test_shapes_cover_the_pixels_that_lie_in_them(removed, frame, galactic, steps, turn, angle):
    at = (CENTRE.galactic.l.deg, CENTRE.galactic.b.deg)
    grid = image(*(("GLON-TAN", "GLAT-TAN"), at) * galactic, steps=steps, turn=turn)
    own = frame.replace("ecliptic", "barycentricmeanecliptic")
    centre, sky = CENTRE.transform_to(own), positions(grid).transform_to(own)
    centre = SkyCoord(centre.spherical.lon, centre.spherical.lat, frame=own)
    radius = centre.separation(sky).arcsec
    bearing = centre.position_angle(sky).rad + np.radians(90 - angle)  # from west, through north
    x, y = radius * np.cos(bearing), radius * np.sin(bearing)
    where = f"{centre.spherical.lon.deg:.11f},{centre.spherical.lat.deg:.11f}"
    for shape, inside in (
        (f'circle({where},9.2")', radius < 9.2),
        (f'annulus({where},4.1",9.2")', (radius > 4.1) & (radius < 9.2)),
        (f'box({where},40.1",8.1",{angle})', (np.abs(x) < 20.05) & (np.abs(y) < 4.05)),
        (f'ellipse({where},20.1",5.1",{angle})', np.hypot(x / 20.1, y / 5.1) < 1),
    ):
        assert_array_equal(removed(f"{frame}\n-{shape}", grid), inside)


def test_polygons_and_an_ecliptic_image(removed):
    at = CENTRE.barycentricmeanecliptic
    grid = image(("ELON-TAN", "ELAT-TAN"), (at.lon.deg, at.lat.deg), (-1, 2))
    corners = WCS(grid.header).pixel_to_world_values([4.5, 60.5, 60.5, 4.5], [9.5, 9.5, 39.5, 39.5])
    corners = SkyCoord(*corners, unit="deg", frame=at.frame.name).icrs
    listed = ",".join(f"{point.ra.deg:.9f},{point.dec.deg:.9f}" for point in corners)
    assert_array_equal(
        removed(f"icrs;polygon({listed})", grid), np.pad(np.ones((30, 56)), ((10, 10), (5, 9)))
    )


@pytest.mark.parametrize(
    ("ciao", "ds9"),
    [
        ("circle(10:00:00.000,-20:00:00.00,0.17')", 'circle(150,-20,10.2")'),
        ("!rotbox(150d,-20d,0.5',6\",30)", 'box(150,-20,30",6",30)'),
        ("field()\n-box(10:00:00,-20:00:00,0.5',0.1')", 'box(150,-20,30",6",0)'),
    ],
)
def test_ciao_regions(removed, ciao, ds9):
    found = removed(f"# Region file format: CIAO version 1.0\n{ciao}\n", image())
    assert found.sum() > 100
    assert_array_equal(found, removed(f"icrs\n{ds9}", image()))


def test_ciaos_shapes_act_in_order_and_ds9s_exclusions_last(tmp_path):
    pytest.importorskip("regions")

    def included(*lines):
        (tmp_path / "a.reg").write_text("\n".join(lines))
        return region_mask(tmp_path / "a.reg", image(), True)

    wide, middle, core = (f"circle(150d,-20d,{r}'')" for r in (15, 10, 5))
    a, b, c = (positions(image()).separation(CENTRE).arcsec < r for r in (15, 10, 5))
    assert_array_equal(included(wide, f"-{middle}", core), a & ~b | c)
    assert_array_equal(included("field()", f"-{middle}", core), ~b | c)
    ds9 = (line.replace("''", '"') for line in (wide, f"-{middle}", core))
    assert_array_equal(included("icrs", *ds9), a & ~b)
    with pytest.raises(smh.InputError, match=r"put field\(\) before"):
        included(f"-{middle}", wide)


@pytest.mark.parametrize(
    "text", ["circle(4096.5,4096.5,20)", "circle(10:00:00,-20:00:00,20)", "physical\ncircle(9,9,3)"]
)
def test_physical_regions_are_refused(removed, text):
    with pytest.raises(smh.InputError, match="fk5, galactic or image"):
        removed(text, image())


@pytest.mark.parametrize(
    "text", ['fk5\ncircle(330,20,9")', "image\ncircle(900,9,3)", "fk5\npoint(150,-20)"]
)
def test_a_region_that_masks_nothing_is_announced(removed, text):
    with pytest.warns(smh.SphmexhatWarning, match="1 of the 1 shapes"):
        assert not removed(text, image()).any()


SOURCES = SkyCoord(["05:12:30.12 -00:20:15", "17:40:02.52 +33:01:39"], unit=("hourangle", "deg"))


def assert_sources(path):
    assert read_sources(path, False)[0].separation(SOURCES).arcsec.max() < 0.01


@pytest.mark.parametrize(
    "text",
    [
        "name,RA,Dec\na,05:12:30.12,-00:20:15\nb,17:40:02.52,+33:01:39",
        "RAJ2000,DEJ2000\n05 12 30.12,-00 20 15.0\n17 40 02.52,+33 01 39.0",
        "RA (J2000)\tDec (J2000)\n05 12 30.12\t\u221200 20 15.0\n17 40 02.52\t+33 01 39.0",
        "# name RA Dec\n12 05 12 30.12 -00 20 15.0\n13 17 40 02.52 33 01 39",
        "name, RA, Dec\nSource 0, 78.1255, -0.3375\nSource 1, 265.0105, 33.0275",
        "# ra dec\n05h12m30.12s -00d20m15s\n17h40m02.52s 33d01m39s",
        "ra [h],dec,l,b\n5.20836667,-0.3375,1,2\n17.66736667,33.0275,1,2",
        "RAh RAm RAs DE- DEd DEm DEs\n5 12 30.12 - 0 20 15\n17 40 2.52 + 33 1 39",
    ],
)
def test_ways_of_writing_positions(tmp_path, text):
    (tmp_path / "list.txt").write_text(text, "utf-8")
    assert_sources(tmp_path / "list.txt")


@pytest.mark.parametrize("form", ["votable", "ascii.ipac", "ascii.mrt", "fits"])
def test_catalogue_formats(tmp_path, form):
    columns = {"name": ["a b", "c"], "RA_ICRS": SOURCES.ra.deg * u.deg, "DE_ICRS": SOURCES.dec.deg}
    Table(columns).write(tmp_path / "list", format=form)
    assert_sources(tmp_path / "list")


def test_right_ascensions_that_look_like_hours(tmp_path):
    (path := tmp_path / "list.csv").write_text("ra,dec\n5.2,-60\n17.7,33")
    with pytest.warns(smh.SphmexhatWarning, match="looks like hours"):
        found = smh.masks.sources(16, path, "5deg")
    path.write_text("ra [deg],dec\n5.2,-60\n17.7,33")
    assert_array_equal(smh.masks.sources(16, path, "5deg"), found)
